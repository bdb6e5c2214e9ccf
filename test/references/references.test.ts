import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import {
  byReference,
  ClientAuthentication,
  currentCall,
  refOf,
  RemoteRef,
  ServerMinPrincipal,
  withConstraints,
} from 'securecall';
import { describe, expect, it } from 'vitest';
import { AT_REST, connect, failureOf, gate, id, issuer, mirror, startClient, startServer } from '../support/world.js';

setFlagsFromString('--expose-gc');
const collectGarbage = runInNewContext('gc');
const WHOAMI = { methods: { whoami: {} } };
const atRest = (...ends) => Promise.all(ends.map((end) => expect.poll(() => end.stats()).toMatchObject(AT_REST)));

describe('a reference to a third server', () => {
  const third = async (options = {}) =>
    (await startServer({}, 'third')).exportObject(mirror(), { ...WHOAMI, ...options });

  it('arrives as a stub, wherever it is in a result', async () => {
    const ref = await third();
    const { stub } = await connect({ find: () => ({ all: new Map([['a', [ref]]]) }) });
    const [found] = (await stub.find()).all.get('a');
    expect((await found.whoami()).name).toBe(id('client'));
    expect(refOf(found).remoteEquals(ref)).toBe(true);
  });

  it("is called under the receiver's identity, never the first holder's", async () => {
    const { stub, client } = await connect({ use: (other) => other.whoami() });
    expect((await stub.use(client.stub(await third()))).name).toBe(id('server'));
    const error = await failureOf(stub.use(client.stub(await third({ allow: [id('client')] }))));
    expect(error).toMatchObject({ code: 'DOWNSTREAM_FAILED', cause: { code: 'ACCESS_DENIED' } });
  });

  it("keeps the receiver's constraints, and none of the sender's", async () => {
    const ref = await third({ allow: 'anyone' });
    const anonymous = { require: [ClientAuthentication.NO] };
    const impl = { find: () => ref, use: (other) => other.whoami() };
    const { stub, client } = await connect(impl, { exported: { allow: 'anyone' } });
    expect((await (await withConstraints(stub, anonymous).find()).whoami()).name).toBe('anonymous');
    expect((await stub.use(withConstraints(client.stub(ref), anonymous))).name).toBe(id('server'));

    const pinned = { require: ['ServerAuthentication.YES', new ServerMinPrincipal([id('server')])] };
    const careful = (await startClient('alice', pinned)).stub(refOf(stub));
    expect((await failureOf((await careful.find()).whoami())).code).toBe('UNSUPPORTED_CONSTRAINT');
  });

  it('gets no token unless the program names its host', async () => {
    const elsewhere = await startServer({ advertise: 'localhost' }, 'third');
    const ref = elsewhere.exportObject(mirror(), { ...WHOAMI, allow: 'anyone' });
    const home = (await startServer()).exportObject({ find: () => ref }, { methods: { find: {} } });
    const client = await startClient(undefined, { token: await issuer.token('alice') });
    const found = await client.stub(home).find();
    expect((await found.whoami()).name).toBe('anonymous');
    const error = await failureOf(withConstraints(found, { require: [ClientAuthentication.YES] }).whoami());
    expect(error.message).toContain('came from a peer');
    expect((await client.stub(found).whoami()).name).toBe(issuer.principal('alice'));
  });
});

it('calls an object of the server that sent it over the address already in use', async () => {
  const server = await startServer({ advertise: 'localhost:1' });
  const inner = server.exportObject(mirror(), WHOAMI);
  const outer = server.exportObject({ find: () => inner }, { methods: { find: {} } }).toJSON();
  const client = await startClient('alice');
  const stub = client.stub(RemoteRef.fromJSON({ ...outer, endpoints: [`wss://127.0.0.1:${server.port}`] }));
  expect((await (await stub.find()).whoami()).name).toBe(id('alice'));
  expect(client.stats().connections).toBe(1);
});

describe('a callback', () => {
  const withSubscriber = async (callback, options) => {
    let held;
    const pair = await connect({ subscribe: (listener) => void (held = listener) }, options);
    await pair.stub.subscribe(callback);
    return { ...pair, held, drop: () => (held = undefined) };
  };

  it('is called over the connection that the caller opened, and sees the server as its caller', async () => {
    const { stub, client } = await connect({ twice: async (f, n) => f(await f(n)) });
    const callers = [];
    expect(await stub.twice((n) => (callers.push(currentCall().caller.principals), n * 3), 2)).toBe(18);
    expect(callers[0]).toContain(id('server'));
    expect(client.stats().connections).toBe(1);
  });

  it('has a method list and an allow rule of its own', async () => {
    const impl = { tell: (n) => n, guarded: () => 1, hidden: () => 1 };
    const methods = { tell: { allow: [id('server')] }, guarded: { allow: [id('another')] } };
    const { held } = await withSubscriber(byReference(impl, { methods }));
    expect(await held.tell(4)).toBe(4);
    expect((await failureOf(held.guarded())).code).toBe('ACCESS_DENIED');
    expect((await failureOf(held.hidden())).code).toBe('NO_SUCH_METHOD');
    expect(refOf(held).getRefClass()).toBe('CallbackRef');
  });

  it('outlives its call, until it is disposed of', async () => {
    const released = gate();
    const { held, client, server } = await withSubscriber(byReference(() => 'here', { onRelease: released.open }));
    expect(await held()).toBe('here');
    expect([client.stats().references, server.stats().references]).toEqual([1, 1]);
    held[Symbol.dispose]();
    await released.opened;
    expect(await failureOf(held())).toMatchObject({ code: 'NO_SUCH_OBJECT', outcome: 'not-run' });
    await atRest(client, server);
  });

  it('is released when the connection ends', async () => {
    const { held, client, server } = await withSubscriber(() => 1);
    await client.close();
    await atRest(client, server);
    expect(await failureOf(held())).toMatchObject({ code: 'NO_SUCH_OBJECT', reason: 'connection-ended' });
  });

  it('is released when its stub is collected', async () => {
    const { stub, client } = await connect({ ignore: () => undefined });
    for (let i = 0; i < 50; i++) await stub.ignore(() => i);
    await expect.poll(() => (collectGarbage(), client.stats().references)).toBe(0);
  });

  it.each([
    ['fails', { allow: 'authenticated' }],
    ['is refused', { allow: [] }],
  ])('is taken back when its call %s', async (_, exported) => {
    const { stub, client, server } = await connect({ f: () => Promise.reject(new Error('no')) }, { exported });
    await failureOf(stub.f(() => 1));
    await atRest(client, server);
  });

  it('cannot be passed on', async () => {
    const other = await connect({ take: () => 1 });
    const { held } = await withSubscriber(() => 1);
    expect((await failureOf(other.stub.take(held))).message).toContain('cannot be passed on');
  });

  it('gets nothing more once its owner would be refused', async () => {
    let [open, calls] = [true, 0];
    const { held } = await withSubscriber(() => ++calls, { exported: { allow: () => open } });
    await held();
    open = false;
    expect((await failureOf(held())).code).toBe('ACCESS_DENIED');
    expect(calls).toBe(1);
  });
});

describe('a returned object', () => {
  const withSession = async (options = {}, exported = {}) => {
    const released = gate();
    const open = () => byReference(mirror(), { ...WHOAMI, ...options, onRelease: released.open });
    const pair = await connect({ open }, { exported });
    return { ...pair, session: await pair.stub.open(), released: released.opened };
  };

  it('lives until its holder disposes of it', async () => {
    const { session, released, client, server } = await withSession();
    const copy = client.stub(RemoteRef.fromJSON(session.toJSON()));
    expect((await copy.whoami()).name).toBe(id('client'));
    session[Symbol.dispose]();
    await released;
    for (const stub of [session, copy]) expect((await failureOf(stub.whoami())).code).toBe('NO_SUCH_OBJECT');
    await atRest(client, server);
  });

  it("goes with its holder's connection", async () => {
    const { released, client, server } = await withSession();
    await client.close();
    await released;
    await atRest(server);
  });

  it('lends no identity to whoever is given its reference', async () => {
    const { session } = await withSession();
    expect((await (await startClient('bob')).stub(session).whoami()).name).toBe(id('bob'));
    expect((await failureOf((await startClient()).stub(session).whoami())).outcome).toBe('not-run');
  });

  it('starts from the security of the method that returned it', async () => {
    const bob = await startClient('bob');
    const guarded = await withSession({}, { allow: [id('client')] });
    expect((await failureOf(bob.stub(guarded.session).whoami())).code).toBe('ACCESS_DENIED');
    const shared = await withSession({ allow: [id('bob')] }, { allow: [id('client')] });
    expect((await bob.stub(shared.session).whoami()).name).toBe(id('bob'));
  });

  it('is released if the caller has stopped waiting for it', async () => {
    const [entered, finish, released] = [gate(), gate(), gate()];
    const open = async () => {
      entered.open();
      await finish.opened;
      return byReference(mirror(), { ...WHOAMI, onRelease: released.open });
    };
    const controller = new AbortController();
    const { stub, server, client } = await connect({ open }, { client: { signal: controller.signal } });
    const failure = failureOf(stub.open());
    await entered.opened;
    controller.abort();
    await failure;
    finish.open();
    await released.opened;
    await atRest(client, server);
  });
});
