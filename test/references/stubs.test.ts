import { inspect } from 'node:util';
import {
  callContext,
  ClientAuthentication,
  ClientMinPrincipal,
  constrained,
  refOf,
  RemoteRef,
  SecureCallContext,
  withConstraints,
  withOptions,
} from 'securecall';
import { describe, expect, it } from 'vitest';
import { connect, failureOf, gate, id, mirror, startClient, startServer } from '../support/world.js';

const OPEN = { exported: { allow: 'anyone' } };
const ANONYMOUS = { require: [ClientAuthentication.NO] };

describe('a stub', () => {
  it('survives await, console.log, JSON.stringify and string conversion without a call or a connection', async () => {
    const { stub, ref, client } = await connect(mirror());
    expect(await stub).toBe(stub);
    expect(inspect({ stub }, { depth: 5 })).toContain('UnicastRef[thing#');
    expect(`${stub}`).toBe(ref.remoteToString());
    expect(JSON.parse(JSON.stringify(stub))).toEqual(ref.toJSON());
    expect(Object.keys(stub)).toEqual([]);
    expect(client.stats()).toMatchObject({ connections: 0, calls: 0 });
  });

  it('has methods that work when taken off it', async () => {
    const { add } = (await connect({ add: (a, b) => a + b })).stub;
    expect(await add(1, 2)).toBe(3);
  });

  it('sends its arguments as they were when it was called', async () => {
    const { stub } = await connect({ echo: (value) => value });
    const order = { items: [1], bytes: Uint8Array.of(1) };
    const answer = stub.echo(order);
    order.items.push(2);
    order.bytes[0] = 2;
    expect(await answer).toEqual({ items: [1], bytes: Uint8Array.of(1) });
  });

  it('starts calls in the order in which they were made, also while it connects', async () => {
    const order = [];
    const { stub } = await connect({ a: (n) => order.push(n), b: (n) => order.push(n) });
    const numbers = Array.from({ length: 300 }, (_, n) => n);
    await Promise.all(numbers.map((n) => stub.a(n)));
    expect(order).toEqual(numbers);
  });
});

describe('constraints', () => {
  it('of withConstraints belong to the new stub alone', async () => {
    const { stub } = await connect(mirror(), OPEN);
    expect((await withConstraints(stub, ANONYMOUS).whoami()).name).toBe('anonymous');
    expect((await stub.whoami()).name).toBe(id('client'));
    expect((await withOptions(withConstraints(stub, ANONYMOUS), { timeoutMs: 9000 }).whoami()).name).toBe('anonymous');
  });

  it('of a scope cover its calls across await, and no others', async () => {
    const { stub } = await connect(mirror(), OPEN);
    const pause = gate();
    const inside = constrained(ANONYMOUS, async () => (await pause.opened, stub.whoami()));
    expect((await stub.whoami()).name).toBe(id('client'));
    pause.open();
    expect((await inside).name).toBe('anonymous');
    expect((await stub.whoami()).name).toBe(id('client'));
  });

  it('of nested scopes add up', async () => {
    const { stub } = await connect(mirror(), OPEN);
    const nested = constrained(ANONYMOUS, () => constrained({ require: [ClientAuthentication.YES] }, stub.whoami));
    expect((await failureOf(nested)).code).toBe('UNSUPPORTED_CONSTRAINT');
  });

  it.each([
    ['the stub', (stub) => withConstraints(stub, ANONYMOUS).whoami(), {}],
    ['a constrained scope', (stub) => constrained(ANONYMOUS, stub.whoami), {}],
    ['the client', (stub) => stub.whoami(), ANONYMOUS],
  ])("of %s that clash with the server's are named before any byte is sent", async (source, call, client) => {
    let sockets = 0;
    const { stub } = await connect(mirror(), { client: { ...client, createSocket: () => sockets++ } });
    const error = await failureOf(call(stub));
    expect(error).toMatchObject({ code: 'UNSUPPORTED_CONSTRAINT', outcome: 'not-run' });
    for (const part of ['ClientAuthentication.NO', source, 'ClientAuthentication.YES', 'the server']) {
      expect(error.message).toContain(part);
    }
    expect(sockets).toBe(0);
  });

  it('are checked when they are given', async () => {
    const { stub } = await connect(mirror());
    expect(() => withConstraints(stub, { required: [] })).toThrow(/did you mean "require"/);
    expect(() => withConstraints({}, ANONYMOUS)).toThrow(/expected a stub/);
    expect(() => withOptions(stub, { timeout: 1 })).toThrow(/did you mean "timeoutMs"/);
    expect(() => constrained({ prefer: ['Delegation'] }, () => 1)).toThrow(/Delegation/);
  });

  it('show in callContext with their sources, which opens no connection', async () => {
    const { stub, client } = await connect(mirror(), {
      exported: { allow: 'anyone', prefer: [ClientAuthentication.YES] },
    });
    const context = await callContext(
      withConstraints(stub, { prefer: [new ClientMinPrincipal([id('client')])] }),
      'whoami',
    );
    expect(context).toBeInstanceOf(SecureCallContext);
    expect(context.attempts.map((attempt) => attempt.preferenceTypes)).toEqual([2, 0]);
    expect([context.getMinPreferenceTypes(), context.getMaxPreferenceTypes()]).toEqual([0, 2]);
    expect(context.preferences.map(({ source }) => source)).toEqual(['the server', 'the stub']);
    expect(inspect(context, { depth: 20 }) + JSON.stringify(context)).not.toMatch(/PRIVATE KEY|keyPem/);
    expect(client.stats().connections).toBe(0);
  });
});

describe('a RemoteRef', () => {
  it('calls by name', async () => {
    const { stub } = await connect({ add: (a, b) => a + b });
    expect(await refOf(stub).invoke('add', [2, 3])).toBe(5);
    expect((await failureOf(refOf(stub).invoke('add', 2))).code).toBe('INVALID_ARGUMENT');
  });

  it('calls in steps, each call once, under the constraints with which it was made', async () => {
    const impl = mirror();
    const ref = refOf((await connect(impl, OPEN)).stub);
    const call = await constrained(ANONYMOUS, () => ref.newCall('whoami'));
    expect(call.context.attempts.map(({ offer }) => offer.client)).toEqual([[]]);
    expect(impl.calls).toEqual([]);
    expect((await ref.invoke(call)).name).toBe('anonymous');
    expect((await failureOf(ref.invoke(call))).code).toBe('INVALID_ARGUMENT');
    ref.done(call);
    expect(impl.calls).toHaveLength(1);
  });

  it('cancels a running call that is done, and does not make one that was done before', async () => {
    const entered = gate();
    const ref = refOf((await connect({ hang: () => (entered.open(), new Promise(() => {})) })).stub);
    const [running, unused] = [await ref.newCall('hang'), await ref.newCall('hang')];
    const failure = failureOf(ref.invoke(running));
    await entered.opened;
    ref.done(running);
    ref.done(unused);
    expect(await failure).toMatchObject({ code: 'CANCELLED', outcome: 'unknown' });
    expect((await failureOf(ref.invoke(unused))).code).toBe('INVALID_ARGUMENT');
  });

  it('travels as JSON, and is called through a client', async () => {
    const { ref, client } = await connect(mirror());
    const copy = RemoteRef.fromJSON(JSON.parse(JSON.stringify(ref)));
    expect(copy.toJSON()).toEqual(ref.toJSON());
    expect((await failureOf(copy.invoke('whoami'))).message).toContain('client.stub');
    expect((await client.stub(copy).whoami()).name).toBe(id('client'));
  });

  it.each([
    [null, /an object with a version/],
    ['{"version":1}', /an object with a version/],
    [{ version: 2 }, /has version 2, and this release reads version 1/],
    [{ version: 1, server: 's', object: 'o', name: 'n', methods: {}, endpoints: ['file:///x'] }, /not an endpoint/],
  ])('is not made from %j', (json, message) => {
    expect(() => RemoteRef.fromJSON(json)).toThrow(message);
  });

  it('equals those that lead to the same object, whatever their constraints', async () => {
    const server = await startServer();
    const impl = mirror();
    const [one, other] = [0, 1].map(() => server.exportObject(impl, { methods: { whoami: {} } }));
    const same = refOf(withConstraints((await startClient()).stub(RemoteRef.fromJSON(one.toJSON())), ANONYMOUS));
    expect([one.remoteEquals(same), one.remoteEquals(other), one.remoteEquals(null)]).toEqual([true, false, false]);
    expect(same.remoteHashCode()).toBe(one.remoteHashCode());
    expect(other.remoteHashCode()).not.toBe(one.remoteHashCode());
    expect(one.getRefClass()).toBe('UnicastRef');
    expect(one.remoteToString()).toContain(`:${server.port}`);
    expect(one.remoteToString()).not.toContain(one.toJSON().object);
  });

  it('gives the local object for as long as this process exports it', async () => {
    const impl = mirror();
    const { ref, server } = await connect(impl);
    const missing = expect.objectContaining({ code: 'NO_SUCH_OBJECT' });
    expect(RemoteRef.fromJSON(ref.toJSON()).toImpl()).toBe(impl);
    expect(() => RemoteRef.fromJSON({ ...ref.toJSON(), server: 'another' }).toImpl()).toThrow(missing);
    await server.unexportObject(ref);
    expect(() => ref.toImpl()).toThrow(missing);
  });
});
