import type { Arbitrary } from 'fast-check';
import type { Caller } from '../access/allow.js';
import { defaults } from '../access/rules.js';
import { checkLoaded } from '../api/shared-options.js';
import type { AnyExportOptions } from '../exports/export-options.js';
import type { ExportedMethod } from '../exports/exported-object.js';
import type { Policy } from '../policy/index.js';
import { checkOptions, invalidArgument, isListOf, isRecord, isStringList, suggest } from '../support/options.js';
import { quoted } from '../support/text.js';
import { isPossible, worldOf, type CallerWorld } from './caller-world.js';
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
import { admittedCaller, isToken, simulatedObject, type SimulatedCall } from './simulated-call.js';

/** The options of {@link assertServerPromise}. */
export interface ServerPromiseOptions extends SearchOptions {
  /** What you give to `exportObject`. With a `policy`, the export needs its `name`. */
  exported: AnyExportOptions;
  /** Default: none. */
  policy?: Policy;
  /** The methods that the promise is about. Default: all. */
  methods?: readonly string[];
  /** More claims for callers' tokens to have, such as those that an `allow` function reads. Default: none. */
  claims?: readonly Caller['claims'][];
}

/** A call that a server would let in. */
export interface AdmittedCall {
  /** The name of the method. */
  readonly method: string;
  /** The caller, as `currentCall()` gives it. */
  readonly caller: Caller;
  /** Whether the call came over TLS. */
  readonly encrypted: boolean;
  /** Whether the caller lets the server act in its name. */
  readonly delegates: boolean;
}

const WHERE = 'assertServerPromise';
// These claims are not shown, since every token has them or another line of the account gives them.
const USUAL_CLAIMS = ['iss', 'sub', 'iat', 'exp', 'act'];

/**
 * Searches for a call that the server's own admission code lets in and for which `holds` is false. Needs fast-check.
 *
 * @throws {@link BrokenPromiseError} with the simplest such call.
 */
export function assertServerPromise(
  promise: string,
  options: ServerPromiseOptions,
  holds: (call: AdmittedCall) => boolean,
): void {
  checkOptions(options, ['exported', 'policy', 'methods', 'claims', ...SEARCH_OPTIONS], WHERE);
  const { principals, runs, seed } = checkPromise(promise, holds, options, WHERE);
  const { claims = [] } = options;
  if (!isListOf(claims, isRecord)) throw invalidArgument(`${WHERE}: claims must be a list of objects`);
  const fc = fastCheck();
  const now = Date.now();
  for (const method of methodsOf(options)) {
    let admitted = 0;
    const outcomeOf = (call: SimulatedCall): AdmittedCall | undefined => {
      const caller = admittedCaller(method, call, now);
      return caller && { method: method.name, caller, encrypted: call.encrypted, delegates: call.delegates };
    };
    const breaks = (call: SimulatedCall): boolean => {
      const outcome = outcomeOf(call);
      if (outcome) admitted++;
      return outcome !== undefined && !verdictOf(holds, outcome);
    };
    const world = worldOf(method, { principals, claims }, actorListsOf(method, options));
    const call =
      findAmong(plainCalls(world), breaks) ??
      failingCase(
        fc.check(
          fc.property(calls(world), (each) => !breaks(each)),
          { numRuns: runs, seed },
        ),
      );
    // `holds` is asked once more, so that an error which it throws reaches the test unchanged.
    if (call && breaks(call)) throw broken(promise, method, outcomeOf(call)!);
    if (call) throw invalidArgument(`${WHERE}: the same call got two verdicts; is an allow function random?`);
    if (admitted === 0 && method.rules.allow.some(({ rule }) => typeof rule === 'function')) {
      const remedy = 'give the principals or claims that its allow function accepts';
      throw invalidArgument(`${WHERE}: no call to ${quoted(method.name)} was let in, so nothing was tested; ${remedy}`);
    }
  }
}

function methodsOf({ exported, policy, methods }: ServerPromiseOptions): ExportedMethod[] {
  checkLoaded({ policy }, [], WHERE);
  if (!isRecord(exported)) throw invalidArgument(`${WHERE}: exported must be the options of an export`);
  if (policy && exported.name === undefined && !exported.contract) {
    throw invalidArgument(`${WHERE}: exported needs the name under which the policy lists it; by default, its class's`);
  }
  const object = simulatedObject(exported, defaults('authenticated'), policy);
  const all = [...object.methods.keys()];
  policy?.claim(object.name, all)();
  const wanted = methods ?? all;
  if (!isStringList(wanted) || wanted.length === 0) throw invalidArgument(`${WHERE}: methods must list at least one`);
  return wanted.map((name) => {
    const method = object.methods.get(name);
    if (method) return method;
    throw invalidArgument(`${WHERE}: there is no method ${quoted(name)}; ${suggest(name, all)}`);
  });
}

function actorListsOf(method: ExportedMethod, { exported, policy }: ServerPromiseOptions): (readonly string[])[] {
  const entries = policy ? method.entriesIn(policy.current) : [];
  const inCode = exported.methods?.[method.name]?.actors ?? exported.actors;
  return [inCode, ...entries.map(({ actors }) => actors)].filter((list) => list !== undefined);
}

function findAmong(
  candidates: Iterable<SimulatedCall>,
  breaks: (call: SimulatedCall) => boolean,
): SimulatedCall | undefined {
  for (const call of candidates) if (breaks(call)) return call;
  return undefined;
}

/**
 * Gives every credential in every way, the simplest first, so that a hole for one name among many is not left to
 * chance.
 */
function* plainCalls({ credentials, services, claims }: CallerWorld): Generator<SimulatedCall> {
  const routes = [{}, ...services.map((actor) => ({ hops: [actor] })), ...services.map((via) => ({ via }))];
  for (const route of routes) {
    for (const encrypted of [true, false]) {
      for (const delegates of [false, true]) {
        for (const principals of credentials) {
          const call = { principals, ...route, encrypted, delegates };
          if (!isPossible(call)) continue;
          yield call;
          if (principals.some(isToken)) for (const each of claims) yield { ...call, claims: each };
        }
      }
    }
  }
}

/** Generates calls with certificates that have several names, and with chains of actors. */
function calls({ credentials, services, claims }: CallerWorld): Arbitrary<SimulatedCall> {
  const fc = fastCheck();
  const someOf = (sets: readonly (readonly string[])[], isWanted: (name: string) => boolean): Arbitrary<string[]> => {
    const all = [...new Set(sets.flat())].filter(isWanted);
    return fc.subarray(all, { minLength: 1, maxLength: Math.min(all.length, 4) });
  };
  const certificate = someOf(credentials, (name) => !isToken(name));
  const hop = fc.oneof(
    fc.constantFrom(...services),
    someOf(services, (name) => !isToken(name)),
  );
  return fc
    .record({
      principals: fc.oneof(certificate, certificate, fc.constantFrom(...credentials)),
      claims: fc.constantFrom({}, ...claims),
      hops: fc.oneof({ withCrossShrink: true }, fc.constant([]), fc.array(hop, { maxLength: 3 })),
      encrypted: fc.constantFrom(true, false),
      delegates: fc.boolean(),
    })
    .map((call) => (call.principals.some(isToken) ? call : { ...call, claims: {} }))
    .filter(isPossible);
}

function broken(promise: string, { object, name }: ExportedMethod, call: AdmittedCall): Error {
  const { principals, claims, actors, via = [] } = call.caller;
  const telling = Object.entries(claims).filter(([claim]) => !USUAL_CLAIMS.includes(claim));
  const facts: [string, string][] = [
    ['method', `${object.name}.${name}`],
    ['caller', describeNames(principals, 'anonymous')],
    ['claims', telling.length > 0 ? JSON.stringify(Object.fromEntries(telling)) : ''],
    ['through', actors.join(', ')],
    ['via', actors.length > 0 ? '' : via.join(', ')],
    ['delegates', call.delegates ? 'yes' : ''],
    ['over', call.encrypted ? 'TLS' : 'a connection without TLS'],
  ];
  return new BrokenPromiseError(
    promise,
    call,
    'The server would let this call in:',
    facts.filter(([, text]) => text),
  );
}
