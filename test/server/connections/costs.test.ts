// What a peer can make a server decode or keep. Input that cannot be decoded shows whether decoding was tried.
import { createRegistry, RemoteRef, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { Flag, Kind, message, rawClient, rawServer } from '../../support/raw-peer.js';
import { connect, failureOf, issuer, startClient, startServer } from '../../support/world.js';

const FIRST = [{ $: ['attachment', 0] }];
const UNREADABLE = { $: ['no-such-tag'] };
const reference = (fields) => ({
  version: 1,
  server: '',
  object: 'o',
  name: 'o',
  endpoints: [],
  methods: {},
  ...fields,
});

describe('attachments that nothing awaits', () => {
  it.each(['RESULT', 'ITEM'])('are not read in a stray %s', async (kind) => {
    const peer = await rawClient(await startServer());
    peer.send(Kind[kind], 7, [[['loan', reference()]], null], Flag.ATTACHMENTS);
    peer.send(Kind[kind], 8, ['not a list', null], Flag.ATTACHMENTS);
    await peer.settled();
    expect(peer.unread).toEqual([]);
  });

  it('are handed back once for a call that was cancelled', async () => {
    const server = await rawServer();
    const stub = (await startClient()).stub(RemoteRef.fromJSON(server.reference()));
    const controller = new AbortController();
    const cancelled = failureOf(withOptions(stub, { signal: controller.signal }).ask());
    const peer = await server.accept();
    const call = await peer.next(Kind.CALL);
    controller.abort();
    await cancelled;
    for (const object of ['late', 'stray']) {
      peer.send(Kind.RESULT, call.id, [[['loan', reference({ object })]], null], Flag.ATTACHMENTS);
    }
    await peer.settled();
    expect(peer.unread.filter(({ kind }) => kind === Kind.RELEASE).map(({ values }) => values[0])).toEqual(['late']);
  });
});

describe("the hints of a caller's reference", () => {
  const send = async (method, methods) => {
    const impl = { keep: () => 'kept', show: (ref) => ref.toJSON().methods, use: (ref) => ref.get() };
    const { server, ref } = await connect(impl, { server: { references: 'any' } });
    const attachments = [['ref', reference({ methods })]];
    return (await rawClient(server, { identity: 'alice' })).call(ref, method, FIRST, { attachments });
  };

  it('are read only for a method that is called', async () => {
    const methods = { get: { require: ['NoSuchConstraint'] } };
    expect(await send('keep', methods)).toEqual({ result: 'kept' });
    expect((await send('use', methods)).error.message).toContain('NoSuchConstraint');
  });

  it('are dropped past 64 KiB for a method', async () => {
    const hints = (length) => ({ require: [{ ServerMinPrincipal: [`dns:${'a'.repeat(length)}`] }] });
    expect((await send('show', { small: hints(10), huge: hints(65_536) })).result).toEqual({
      small: hints(10),
      huge: {},
    });
  });
});

it('counts the callbacks that a server keeps against maxBufferedBytes, until it lets them go', async () => {
  const kept = [];
  const { server, ref } = await connect(
    { keep: (callback) => kept.push(callback) },
    { server: { limits: { maxBufferedBytes: 1_000_000 } } },
  );
  const peer = await rawClient(server, { identity: 'alice' });
  const methods = Object.fromEntries(Array.from({ length: 800 }, (_, i) => [`${i}`.padEnd(200, 'x'), {}]));
  const lend = (object) => peer.call(ref, 'keep', FIRST, { attachments: [['loan', reference({ object, methods })]] });
  expect([await lend('a'), await lend('b')]).toEqual([{ result: 1 }, { result: 2 }]);
  expect((await lend('c')).error).toMatchObject({ reason: 'max-buffered-bytes', outcome: 'not-run' });
  kept.pop()[Symbol.dispose]();
  expect(await lend('d')).toEqual({ result: 2 });
});

it.each([
  ['a stranger', undefined, 'too-many-waiting-logins'],
  ['a peer with a certificate', 'gateway', undefined],
])('bounds the waiting logins of %s', async (_, identity, reason) => {
  const peer = await rawClient(await startServer(), { identity });
  const token = await issuer.token('carol', { claims: { padding: 'x'.repeat(20_000) } });
  peer.sendFrame(Buffer.concat(Array.from({ length: 10 }, (_, i) => message(Kind.LOGIN, i + 2, [{ token }]))));
  expect((await peer.next(({ kind, id }) => kind === Kind.LOGGED_IN && id === 11)).values[0].reason).toBe(reason);
});

describe('a registry', () => {
  it.each(['bind', 'bindGenerated', 'rebind', 'unbind', 'rename', 'publish', 'renew', 'withdraw'])(
    'that has no writers refuses %s before decoding it',
    async (method) => {
      const server = await startServer({ trust: undefined, jwt: undefined });
      await createRegistry(server);
      const { error } = await (await rawClient(server)).call('registry', method, [UNREADABLE], { flags: Flag.TAGGED });
      expect(error).toMatchObject({ code: 'ACCESS_DENIED', reason: 'not-writer', outcome: 'not-run' });
    },
  );

  it('makes no stub of a reference that a reader sends', async () => {
    const server = await startServer();
    await createRegistry(server);
    const fields = { object: 'registry', endpoints: server.endpoints, methods: { lookup: {} } };
    const registry = (await startClient('alice')).stub(RemoteRef.fromJSON(reference(fields)));
    expect((await failureOf(registry.lookup(registry))).reason).toBe('reference-not-allowed');
  });

  it('refuses an oversized reference before reading its hints', async () => {
    const server = await startServer();
    await createRegistry(server, { writers: 'anyone' });
    const methods = { get: { require: ['x'.repeat(40_000)] } };
    const { error } = await (await rawClient(server)).call('registry', 'bind', ['name', reference({ methods })]);
    expect(error.reason).toBe('ref-bytes');
  });
});
