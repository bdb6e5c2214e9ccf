import type { Arbitrary } from 'fast-check';
import { OWN_TERMS } from '../access/outbound.js';
import { coreOf, createClient, type ClientOptions } from '../api/create-client.js';
import type { ClientCore } from '../client/core.js';
import { Settings } from '../client/options.js';
import type { Platform } from '../client/platform.js';
import { Planner } from '../client/routing/plan.js';
import { ClientAuthentication, Delegation, type Constraint } from '../constraints/constraint.js';
import { constraintSet, NO_CONSTRAINTS } from '../constraints/sourced.js';
import { RemoteError } from '../errors.js';
import { grantOf, leadingName } from '../negotiation/offer.js';
import { fixedTarget, stubState } from '../references/stub-state.js';
import { checkOptions, invalidArgument, isRecord } from '../support/options.js';
import { endpointAt } from '../transport/endpoint.js';
import { arbitraries } from './arbitraries.js';
import { fastCheck } from './fast-check.js';
import {
  BrokenPromiseError,
  checkPromise,
  describeNames,
  failingCase,
  SEARCH_OPTIONS,
  verdictOf,
  type SearchOptions,
} from './promise.js';
import { isToken, listsIn, sampleOf, STRANGERS } from './simulated-call.js';

/** The options of {@link assertClientPromise}. */
export interface ClientPromiseOptions extends SearchOptions {
  /** What you give to `createClient`, with an `identity` or a `token` like the real ones. */
  client: ClientOptions;
}

/** A way in which a client would make a call. */
export interface AttemptedCall {
  /** The server's principals. Empty without TLS. */
  readonly server: readonly string[];
  /** Whether the program named the server's host. Otherwise a peer's reference did. */
  readonly hostNamed: boolean;
  /** What the client shows. */
  readonly credential: 'certificate' | 'token' | 'anonymous';
  /** The client's principals. Empty: anonymous. */
  readonly principals: readonly string[];
  /** Whether the call goes over TLS. */
  readonly encrypted: boolean;
  /** Whether the client lets the server act in its name. */
  readonly delegates: boolean;
}

/** A server that the client might meet. */
interface Meeting {
  readonly server: readonly string[];
  readonly hostNamed: boolean;
  readonly require: readonly Constraint[];
  readonly prefer: readonly Constraint[];
}

const WHERE = 'assertClientPromise';

/**
 * Searches for a server with which the client's own negotiation code makes an attempt, first or fallback, for which
 * `holds` is false. It connects to no server. Needs fast-check.
 *
 * @throws {@link BrokenPromiseError} with the simplest such attempt.
 */
export async function assertClientPromise(
  promise: string,
  options: ClientPromiseOptions,
  holds: (call: AttemptedCall) => boolean,
): Promise<void> {
  checkOptions(options, ['client', ...SEARCH_OPTIONS], WHERE);
  const { principals, runs, seed } = checkPromise(promise, holds, options, WHERE);
  if (!isRecord(options.client)) throw invalidArgument(`${WHERE}: client must be the options of createClient`);
  const fc = fastCheck();
  const client = createClient(options.client);
  try {
    const core = coreOf(client)!;
    const token = await core.planner.tokens?.get();
    const own = [
      ...core.settings.platform.identities().flatMap((each) => each.principals),
      token?.principal ?? [],
    ].flat();
    if (own.length === 0)
      throw invalidArgument(`${WHERE}: give the client an identity or a token, or it has nothing to give away`);
    const attemptsAt = negotiator(core, options.client, token ? [token.issuer] : []);
    let attempted = 0;
    const breach = async (meeting: Meeting): Promise<AttemptedCall | undefined> => {
      const attempts = await attemptsAt(meeting);
      attempted += attempts.length;
      return attempts.find((attempt) => !verdictOf(holds, attempt));
    };
    const servers = serversFor(core.settings, principals);
    const search = async (): Promise<Meeting | undefined> => {
      for (const meeting of plainMeetings(servers)) if (await breach(meeting)) return meeting;
      const property = fc.asyncProperty(meetings(servers, own), async (meeting) => !(await breach(meeting)));
      return failingCase(await fc.check(property, { numRuns: runs, seed }));
    };
    const meeting = await search();
    if (meeting) throw broken(promise, meeting, (await breach(meeting))!);
    if (attempted === 0)
      throw invalidArgument(`${WHERE}: this client can call no server at all, so nothing was tested`);
  } finally {
    await client.close();
  }
}

/** Plans calls as the client does once the handshake has told it the server's names. */
function negotiator(
  core: ClientCore,
  options: ClientOptions,
  exchange: string[],
): (meeting: Meeting) => Promise<AttemptedCall[]> {
  const real = core.settings.platform;
  return async ({ server, hostNamed, require, prefer }) => {
    const platform: Platform = {
      scopes: real.scopes,
      grants: real.grants,
      identities: () => real.identities(),
      onChange: () => () => undefined,
      serverNames: () => server,
      hasPostQuantum: () => real.hasPostQuantum(),
      dial: () => Promise.reject(new Error('a simulated client never connects')),
    };
    const planner = new Planner(new Settings(options, platform, options.policy), core.planner.tokens);
    const endpoints = [endpointAt(server.length > 0, 'server.test', 1099)];
    if (hostNamed) planner.nameHosts(endpoints);
    const reference = { server: 's', object: 'o', name: 'o', endpoints, methods: new Map(), exchange, callable: false };
    const hints = { ...constraintSet({ require, prefer }, 'the server'), idempotent: false };
    try {
      const plan = await planner.plan(stubState(fixedTarget(reference), core, OWN_TERMS), NO_CONSTRAINTS, [
        { reference, hints, exchange },
      ]);
      return plan.candidates.map(({ attempt: { offer }, credential }) => ({
        server,
        hostNamed,
        credential: credential.kind as AttemptedCall['credential'],
        principals: offer.client,
        encrypted: offer.confidentiality,
        delegates: grantOf(offer) !== undefined,
      }));
    } catch (error) {
      if (error instanceof RemoteError && error.code === 'UNSUPPORTED_CONSTRAINT') return [];
      throw error;
    }
  };
}

/** Certificates with the names that the client's rules mention, and with others. */
function serversFor({ constraints, permissions, policy }: Settings, given: readonly string[]): string[][] {
  const file = policy?.current.client;
  const patterns = [...permissions, ...(file?.permissions ?? [])].flatMap(({ to = [] }) => to);
  const required = listsIn([...constraints.require, ...(file?.require ?? [])], 'ServerMinPrincipal');
  const names = [...new Set([...patterns.map(sampleOf), ...given, ...STRANGERS])].filter((name) => !isToken(name));
  const joined = [...required, required.flat()].flatMap((needed) =>
    names.map((name) => [...new Set([...needed, name])]),
  );
  return [...names.map((name) => [name]), ...required, ...(required.length > 0 ? joined : [])];
}

/** Gives every server twice: asking for nothing, and asking for all that it can get. */
function* plainMeetings(servers: readonly string[][]): Generator<Meeting> {
  for (const hostNamed of [true, false]) {
    for (const server of [...servers, []]) {
      yield { server, hostNamed, require: [], prefer: [] };
      yield { server, hostNamed, require: [ClientAuthentication.YES, Delegation.YES], prefer: [] };
    }
  }
}

function meetings(servers: readonly string[][], principals: readonly string[]): Arbitrary<Meeting> {
  const fc = fastCheck();
  const names = [...new Set(servers.flat())];
  const constraints = arbitraries.constraints({ principals, servers: names, now: Date.now() });
  const server = fc.subarray(names, { maxLength: 4 });
  return fc.record({ server, hostNamed: fc.constantFrom(true, false), require: constraints, prefer: constraints });
}

function broken(promise: string, { require, prefer }: Meeting, call: AttemptedCall): Error {
  const facts: [string, string][] = [
    ['server', describeNames(call.server, 'not authenticated, without TLS')],
    ['host', call.hostNamed ? '' : "from a peer's reference"],
    ['requires', require.join(', ')],
    ['prefers', prefer.join(', ')],
    ['client', call.principals.length > 0 ? `${leadingName(call.principals)}, by ${call.credential}` : 'anonymous'],
    ['delegates', call.delegates ? 'yes' : ''],
  ];
  return new BrokenPromiseError(
    promise,
    call,
    'The client would attempt this call:',
    facts.filter(([, text]) => text),
  );
}
