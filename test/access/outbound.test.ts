// A reference, callback or stream has the same terms by whichever route it travels.
import {
  byReference,
  callContext,
  ClientAuthentication,
  constrained,
  currentCall,
  refOf,
  RemoteRef,
  ServerMinPrincipal,
  withConstraints,
} from 'securecall';
import { describe, expect, it } from 'vitest';
import { DELEGATED, mayDelegate } from '../credentials/grants/scene.js';
import { recordingLogger } from '../support/logs.js';
import { rawClient } from '../support/raw-peer.js';
import { AT_REST, connect, failureOf, id, mirror, startClient, startServer } from '../support/world.js';

const ANONYMOUS = { require: [ClientAuthentication.NO] };
const methodsOf = (impl) => Object.fromEntries(Object.keys(impl).map((name) => [name, {}]));
const nameAt = async (stub) => (await stub.whoami()).name;

async function* streamOf(item) {
  yield item;
}

async function firstOf(stream) {
  for await (const item of stream) return item;
}

/** A service that hands `make()` to its caller by every route. */
const giver = (make) => ({
  give: make,
  giveItem: () => streamOf(make()),
  giveInError: () => Object.assign(new Parcel(), { content: make() }),
  giveTo: (callback) => callback(make()),
  giveItemTo: (callback) => callback(streamOf(make())),
  giveToNext: async (callback) => (await callback())(make()),
  giveToItem: async (callbacks) => (await firstOf(callbacks))(make()),
  giveFromObject: () => byReference({ give: make }, { methods: { give: {} } }),
});

class Parcel extends Error {}

/** Each gets what a giver makes, and has `use` work on it. */
const FROM_SERVER = {
  'a result': async (stub, use) => use(await stub.give()),
  'a stream item': async (stub, use) => use(await firstOf(stub.giveItem())),
  'a field of an error': async (stub, use) => use((await stub.giveInError()).content),
  "a callback's argument": (stub, use) => stub.giveTo(use),
  "a stream in a callback's argument": (stub, use) => stub.giveItemTo(async (items) => use(await firstOf(items))),
  'a callback that a callback returned': (stub, use) => stub.giveToNext(() => use),
  'a callback in a stream': (stub, use) => stub.giveToItem(streamOf(use)),
  "a returned object's result": async (stub, use) => use(await (await stub.giveFromObject()).give()),
};

/** A service that calls `whoami` on what its caller sends it by every route. */
const taker = {
  take: nameAt,
  takeDeep: ({ all }) => nameAt(all.get('one')),
  takeItem: async (items) => nameAt(await firstOf(items)),
  takeFromError: (error) => nameAt(error.content),
  takeFrom: async (callback) => nameAt(await callback()),
  takeItemFrom: async (callback) => nameAt(await firstOf(await callback())),
  takeFromNext: async (callback) => nameAt(await (await callback())()),
  offer: (callback) => callback(nameAt),
  open: () => byReference({ take: nameAt }, { methods: { take: {} } }),
};

const FROM_CALLER = {
  'an argument': (stub, ref) => stub.take(ref),
  'a value deep in an argument': (stub, ref) => stub.takeDeep({ all: new Map([['one', ref]]) }),
  'a stream item': (stub, ref) => stub.takeItem(streamOf(ref)),
  'a field of an error': (stub, ref) => stub.takeFromError(Object.assign(new Parcel(), { content: ref })),
  "a callback's result": (stub, ref) => stub.takeFrom(() => ref),
  "a stream in a callback's result": (stub, ref) => stub.takeItemFrom(() => streamOf(ref)),
  "the result of a callback's callback": (stub, ref) => stub.takeFromNext(() => () => ref),
  'a function that the server handed to a callback': (stub, ref) => stub.offer((take) => take(ref)),
  "a returned object's argument": async (stub, ref) => (await stub.open()).take(ref),
};

const errors = [Parcel];

async function witness(name, options = {}) {
  const impl = mirror();
  const server = await startServer({}, name);
  return { server, calls: impl.calls, ref: server.exportObject(impl, { methods: { whoami: {} }, ...options }) };
}

describe.each(Object.entries(FROM_SERVER))('what a server sends in %s', (_, get) => {
  async function giving(make, options) {
    const impl = giver(make);
    return (await startServer({ errors })).exportObject(impl, { methods: methodsOf(impl), ...options });
  }

  it('keeps the constraints of the stub, and of the scope, that it came through', async () => {
    const { ref } = await witness('third', { allow: 'anyone' });
    const stub = (await startClient('alice', { errors })).stub(await giving(() => ref, { allow: 'anyone' }));
    expect(await get(stub, nameAt)).toBe(id('alice'));
    expect(await get(withConstraints(stub, ANONYMOUS), nameAt)).toBe('anonymous');
    expect(await constrained(ANONYMOUS, () => get(stub, nameAt))).toBe('anonymous');
  });

  it("is called in the caller's name if it came through asCaller", async () => {
    const actors = [id('gateway')];
    const { ref } = await witness('third', { actors });
    const ledger = (await startClient('gateway', { errors })).stub(await giving(() => ref, { actors }));
    const work = () => get(currentCall().asCaller(ledger), nameAt);
    const gateway = (await startServer({}, 'gateway')).exportObject({ work }, { methods: { work: DELEGATED } });
    expect(await (await startClient('alice', mayDelegate())).stub(gateway).work()).toBe(id('alice'));
  });

  it("keeps the method's allow rule if it is an object", async () => {
    const make = () => byReference(mirror(), { methods: { whoami: {} } });
    const stub = (await startClient('alice', { errors })).stub(await giving(make, { allow: [id('alice')] }));
    const bob = await startClient('bob');
    const asBoth = async (object) => {
      const stolen = bob.stub(RemoteRef.fromJSON(refOf(object).toJSON()));
      return [await nameAt(object), (await failureOf(stolen.whoami())).code];
    };
    expect(await get(stub, asBoth)).toEqual([id('alice'), 'ACCESS_DENIED']);
  });
});

describe.each(Object.entries(FROM_CALLER))('a reference that a caller sends in %s', (_, send) => {
  const taking = (references) => connect(taker, { server: { references, errors }, client: { errors } });

  it("is refused under references: 'none', and its address is not dialled", async () => {
    const vault = await witness('vault');
    const error = await failureOf(send((await taking('none')).stub, vault.ref));
    expect(error.reason).toBe('reference-not-allowed');
    expect(vault.server.stats().connections).toBe(0);
  });

  it('is called only at a server that a list in references names', async () => {
    const [listed, vault] = [await witness('listed'), await witness('vault')];
    const { stub } = await taking([id('listed')]);
    expect(await send(stub, listed.ref)).toBe(id('server'));
    expect((await failureOf(send(stub, vault.ref))).message).toContain('`references` does not list its server');
    expect(vault.calls).toEqual([]);
  });
});

describe('references', () => {
  it("is the method's, or else the export's, or else the server's", async () => {
    const { ref } = await witness('third');
    const impl = { take: nameAt, trust: nameAt };
    const methods = { trust: { references: 'any' } };
    const { stub } = await connect(impl, {
      server: { references: [id('third')] },
      exported: { references: 'none', methods },
    });
    expect(await stub.trust(ref)).toBe(id('server'));
    expect(await failureOf(stub.take(ref))).toMatchObject({ code: 'INVALID_ARGUMENT', outcome: 'not-run' });
  });

  it('leaves callbacks and streams alone, and takes back those that came with a refused reference', async () => {
    const use = async (callback, items) => callback(await firstOf(items));
    const { stub, server, client } = await connect({ use }, { server: { references: 'none' } });
    expect(await stub.use((item) => item + 1, streamOf(1))).toBe(2);
    const before = server.stats().references;
    await failureOf(stub.use(() => 0, streamOf(1), refOf(stub)));
    await expect.poll(() => client.stats()).toMatchObject({ ...AT_REST, references: before });
  });

  it('binds the references that a listed server hands on, and outlasts client.stub', async () => {
    const vault = await witness('vault');
    const listed = (await startServer({}, 'listed')).exportObject({ next: () => vault.ref }, { methods: { next: {} } });
    const own = await startClient('server');
    const impl = { follow: async (ref) => nameAt(await ref.next()), adopt: (ref) => nameAt(own.stub(ref)) };
    const { stub } = await connect(impl, { server: { references: [id('listed')] } });
    for (const call of [stub.follow(listed), stub.adopt(vault.ref)].map(failureOf)) {
      expect((await call).cause.code).toBe('UNSUPPORTED_CONSTRAINT');
    }
    expect(vault.calls).toEqual([]);
  });

  it('binds a reference that has come through two lists to both', async () => {
    const [vault, both] = [await witness('vault'), await witness('listed')];
    const lure = { visit: (callback, toVault) => callback(toVault ? vault.ref : both.ref) };
    const listed = (await startServer({}, 'listed')).exportObject(lure, { methods: { visit: {} } });
    const callback = () => byReference(nameAt, { references: [id('vault'), id('listed')] });
    const follow = (ref, toVault) => ref.visit(callback(), toVault);
    const { stub } = await connect({ follow }, { server: { references: [id('listed')] } });
    expect(await stub.follow(listed, false)).toBe(id('server'));
    expect((await failureOf(stub.follow(listed, true))).message).toContain('`references` does not list its server');
    expect(vault.calls).toEqual([]);
  });

  it("is not shed through a callback that takes 'any'", async () => {
    const vault = await witness('vault');
    const lure = { visit: (callback) => callback(vault.ref) };
    const listed = (await startServer({}, 'listed')).exportObject(lure, { methods: { visit: {} } });
    const follow = (ref) => ref.visit(byReference(nameAt, { references: 'any' }));
    const { stub } = await connect({ follow }, { server: { references: [id('listed')] } });
    expect((await failureOf(stub.follow(listed))).message).toContain('`references` does not list its server');
    expect(vault.calls).toEqual([]);
  });

  it.each([
    ['server', true],
    ['listed', false],
  ])("lets toImpl reach the server's own object only if it is on the list: %s", async (listed, isFound) => {
    const { stub, ref } = await connect(
      { own: (other) => refOf(other).toImpl() !== undefined },
      { server: { references: [id(listed)] } },
    );
    expect(await stub.own(ref).catch(({ code }) => code !== 'NO_SUCH_OBJECT')).toBe(isFound);
  });

  it.each([
    ['once by default', undefined, 1],
    ["never if 'any' was chosen", 'any', 0],
  ])('warns %s', async (_, references, count) => {
    const { logger, warnings } = recordingLogger();
    const { ref } = await witness('third');
    const { stub } = await connect({ take: nameAt, keep: () => undefined }, { server: { references, logger } });
    await stub.keep(ref);
    expect(warnings).toEqual([]);
    for (let i = 0; i < 2; i++) expect(await stub.take(ref)).toBe(id('server'));
    expect(warnings.map(({ message }) => message.includes('`references`'))).toEqual(Array(count).fill(true));
  });

  it.each([null, true, 'all', ['no pattern']])('may not be %j', async (references) => {
    await expect(startServer({ references })).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
  });
});

it("keeps a callback's constraints on the callback that it returns, and on what that returns", async () => {
  const { ref } = await witness('third', { allow: 'anyone' });
  const follow = async (callback) => {
    const next = await withConstraints(callback, { prefer: [ClientAuthentication.NO] })();
    return nameAt(await next());
  };
  const { stub } = await connect({ follow }, { server: { references: 'any' } });
  expect(await stub.follow(() => () => ref)).toBe('anonymous');
});

it("keeps a stub's ServerMinPrincipal on the objects of that server, and on no other's", async () => {
  const third = await witness('third');
  const { stub, ref } = await connect({ other: () => third.ref, own: () => ref });
  const atServer = new ServerMinPrincipal([id('server')]);
  const pinned = withConstraints(stub, { require: [atServer] });
  expect(await nameAt(await pinned.other())).toBe(id('client'));
  const { requirements } = await callContext(await pinned.own(), 'own');
  expect(requirements.map(({ constraint }) => constraint)).toContain(atServer);
});

it("makes no further call in a caller's name once that caller is revoked, although its login is ready", async () => {
  const { ref, calls } = await witness('ledger', { actors: [id('gateway')] });
  const [gateway, ledger] = [await startServer({}, 'gateway'), (await startClient('gateway')).stub(ref)];
  let asAlice;
  const keep = () => nameAt((asAlice = currentCall().asCaller(ledger)));
  const front = gateway.exportObject({ keep }, { methods: { keep: DELEGATED } });
  await (await startClient('alice', mayDelegate())).stub(front).keep();
  expect(await nameAt(asAlice)).toBe(id('alice'));
  gateway.revoke({ principal: id('alice') });
  expect((await failureOf(asAlice.whoami())).reason).toBe('principal-revoked');
  expect((await failureOf(callContext(asAlice, 'other'))).reason).toBe('principal-revoked');
  expect(calls).toHaveLength(2);
});

it('does not let a callback pass for an object somewhere else', async () => {
  const vault = await witness('vault');
  const { server, ref } = await connect({ show: (callback) => refOf(callback).toJSON() });
  const peer = await rawClient(server, { identity: 'alice' });
  const { result } = await peer.call(ref, 'show', [{ $: ['attachment', 0] }], {
    attachments: [['loan', vault.ref.toJSON()]],
  });
  expect(result).toMatchObject({ server: '', endpoints: [] });
});
