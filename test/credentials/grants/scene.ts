import { decodeJwt } from 'jose';
import { AuthenticationPermission, currentCall, Delegation, RemoteRef } from 'securecall';
import { Kind, rawServer } from '../../support/raw-peer.js';
import { id, identityOf, mirror, startClient, startServer } from '../../support/world.js';

export const MINUTE = 60_000;
export const DELEGATED = { require: [Delegation.YES] };

/** Options for an end that runs on a fake clock, whose jumps must not look like silence. */
export const on = (clock) => (clock ? { clock, heartbeatMs: 1e9, idleTimeoutMs: 1e9 } : {});

export const mayDelegate = (to = 'gateway', terms = {}) => ({
  permissions: [AuthenticationPermission.delegate({ to: id(to), ...terms })],
});

/** A stream that gives one item, and then stays open and silent until its call is cut short. */
export async function* watch() {
  const { signal } = currentCall();
  yield 'first';
  await new Promise((resolve) => signal.addEventListener('abort', resolve));
}

/** Starts a stream and takes its first item. `ended` gives the error that ends it. */
export async function follow(stream) {
  const iterator = stream[Symbol.asyncIterator]();
  await iterator.next();
  const state = { error: undefined, ended: undefined };
  state.ended = iterator.next().then(
    () => Promise.reject(new Error('the stream went on, or ended without an error')),
    (error) => (state.error = error),
  );
  return state;
}

/** A server that says who called it, with the audit events of all its decisions. */
export async function startLedger({ name = 'ledger', clock, exported = {}, server = {} } = {}) {
  const events = [];
  const audited = { audit: (event) => events.push(event), auditCalls: true };
  const running = await startServer({ ...on(clock), ...audited, ...server }, name);
  const { whoami, calls } = mirror();
  const ref = running.exportObject(
    { whoami, audit: whoami, watch, claims: () => currentCall().caller.claims },
    {
      name: 'ledger',
      actors: [id('gateway')],
      ...exported,
      methods: { whoami: {}, audit: {}, watch: {}, claims: {}, ...exported.methods },
    },
  );
  const refusals = () => events.filter(({ decision }) => decision === 'refused').map(({ reason }) => reason);
  return { server: running, ref, calls, events, refusals };
}

/** A server that passes each call on to `next` in its caller's name. */
export async function startGateway(next, { name = 'gateway', clock, exported = {}, server = {}, client = {} } = {}) {
  const events = [];
  const audited = { audit: (event) => events.push(event), auditCalls: true };
  const running = await startServer({ ...on(clock), ...audited, ...server }, name);
  const ownClient = await startClient(name, { ...on(clock), ...client });
  const stub = ownClient.stub(next.ref);
  const impl = {
    whoami: () => currentCall().asCaller(stub).whoami(),
    audit: () => currentCall().asCaller(stub).audit(),
    claims: () => currentCall().asCaller(stub).claims(),
    async *watch() {
      yield* currentCall().asCaller(stub).watch();
    },
    asItself: () => stub.whoami(),
  };
  const methods = Object.fromEntries(Object.keys(impl).map((method) => [method, {}]));
  const ref = running.exportObject(impl, { name, ...DELEGATED, ...exported, methods });
  const refusals = () => events.filter(({ decision }) => decision === 'refused').map(({ reason }) => reason);
  return { server: running, client: ownClient, stub, ref, events, refusals };
}

export const stubOf = async (name, { ref }, options = {}) => (await startClient(name, options)).stub(ref);

/**
 * A hand-driven server with the gateway's certificate, which keeps what alice sends it. `hints` are its constraints.
 * It accepts every login and answers every call, unless `answers` is turned off.
 */
export async function startRecorder(hints = DELEGATED, { clock = Date, identity = 'gateway' } = {}) {
  const recorder = { logins: [], calls: [], logouts: [], answers: true };
  async function serve(peer) {
    for (;;) {
      const { kind, id: number, values } = await peer.next();
      if (kind === Kind.LOGOUT) recorder.logouts.push(number);
      if (kind === Kind.CALL) recorder.calls.push(values);
      if (kind === Kind.CALL) peer.send(Kind.RESULT, number, ['done']);
      if (kind !== Kind.LOGIN) continue;
      const { grant, token } = values[0];
      const terms = decodeJwt(token ?? grant.at(-1));
      recorder.logins.push({ number, grant, terms, notBefore: terms.nbf * 1000, notAfter: terms.exp * 1000 });
      if (recorder.answers) peer.send(Kind.LOGGED_IN, number, [{ validForMs: terms.exp * 1000 - clock.now() }]);
    }
  }
  const welcome = { client: (await identityOf('alice')).principals };
  const server = await rawServer({ identity, welcome, onPeer: (peer) => serve(peer).catch(() => undefined) });
  const reference = JSON.parse(JSON.stringify(server.reference({ ask: hints })));
  return Object.assign(recorder, { ref: RemoteRef.fromJSON(reference), peers: server.peers });
}
