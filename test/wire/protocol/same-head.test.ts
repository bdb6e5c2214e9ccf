import { currentCall, RemoteRef, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { Flag, Kind, rawClient, rawServer } from '../../support/raw-peer.js';
import { connect, failureOf, id, issuer, mirror, startClient } from '../../support/world.js';

let lastId = 1000;
function callAgain(peer, ...args) {
  peer.send(Kind.CALL, ++lastId, [args], Flag.SAME_HEAD);
  return peer.answer(lastId);
}

describe('a call that takes the head of the one before it', () => {
  it('goes to that method, with time and metadata of its own', async () => {
    const clock = fakeClock();
    const look = (n) => {
      const { deadline, metadata } = currentCall();
      const seen = { n, left: deadline - clock.now(), note: metadata.note };
      metadata.note = 'changed';
      return seen;
    };
    const { server, ref } = await connect({ look, other: () => 'other' }, { server: { clock } });
    const peer = await rawClient(server, { identity: 'alice' });
    await peer.call(ref, 'other');
    await peer.call(ref, 'look', [1], { timeoutMs: 500, metadata: { note: 'hi' } });
    await clock.advance(400);
    expect(await callAgain(peer, 2)).toEqual({ result: { n: 2, left: 500, note: 'hi' } });
  });

  it('is refused if that was refused, and does not fall back on an earlier one', async () => {
    const impl = { ...mirror(), secret: () => 'secret' };
    const { server, ref } = await connect(impl, { exported: { methods: { secret: { allow: [id('bob')] } } } });
    const peer = await rawClient(server, { identity: 'alice' });
    await peer.call(ref, 'whoami');
    await peer.call(ref, 'secret');
    expect((await callAgain(peer)).error.code).toBe('ACCESS_DENIED');
    await peer.call(ref, 'whoami');
    await peer.call(ref, 'whoami', [], { login: 'not a number' });
    expect((await callAgain(peer)).error).toMatchObject({ code: 'PROTOCOL_ERROR', outcome: 'not-run' });
  });

  it.each([
    ['long', { note: 'x'.repeat(3000) }],
    ['short but takes kilobytes once decoded', { 1023: '' }],
  ])('is refused if that is %s, since the server would have to keep it', async (_, metadata) => {
    const { server, ref } = await connect({ f: () => 1 });
    const peer = await rawClient(server, { identity: 'alice' });
    await peer.call(ref, 'f');
    expect(await peer.call(ref, 'f', [], { metadata })).toEqual({ result: 1 });
    expect((await callAgain(peer)).error.code).toBe('PROTOCOL_ERROR');
  });

  it('cannot take that of another connection', async () => {
    const impl = mirror();
    const { server, ref } = await connect(impl);
    await (await rawClient(server, { identity: 'alice' })).call(ref, 'whoami');
    expect((await callAgain(await rawClient(server, { identity: 'bob' }))).error.code).toBe('PROTOCOL_ERROR');
    expect(impl.calls).toHaveLength(1);
  });

  it.each([
    ['a logout', 'UNAUTHENTICATED', ({ peer, login }) => peer.send(Kind.LOGOUT, login)],
    ['the token has expired', 'UNAUTHENTICATED', ({ clock }) => clock.advance(200_000)],
    ['the object has gone', 'NO_SUCH_OBJECT', ({ server, ref }) => server.unexportObject(ref)],
  ])('is admitted anew, and so refused after %s', async (_, code, change) => {
    const [impl, clock] = [mirror(), fakeClock()];
    const { server, ref } = await connect(impl, { server: { clock, heartbeatMs: 1e9, idleTimeoutMs: 1e9 } });
    const peer = await rawClient(server);
    const { login } = await peer.login({ token: await issuer.token('alice', { expiresInMs: 60_000 }) });
    await peer.call(ref, 'whoami', [], { login });
    expect((await callAgain(peer)).result.name).toMatch(/#alice$/);
    await change({ peer, login, clock, server, ref });
    expect([(await callAgain(peer)).error.code, impl.calls.length]).toEqual([code, 2]);
  });
});

describe('a client', () => {
  it.each([
    ['to a server that reads that', { flags: Flag.SAME_HEAD }, Flag.SAME_HEAD],
    ['to no other server', {}, 0],
  ])('leaves out a head that it has just sent %s', async (_, welcome, same) => {
    const raw = await rawServer({ welcome });
    const stub = (await startClient()).stub(RemoteRef.fromJSON(raw.reference({ ask: {}, tell: {} })));
    const flags = [];
    for (const method of ['ask', 'ask', 'ask', 'tell', 'ask', 'ask']) {
      const answer = stub[method]();
      const peer = raw.peers[0] ?? (await raw.accept());
      const call = await peer.next(Kind.CALL);
      flags.push(call.flags);
      peer.send(Kind.RESULT, call.id, [null]);
      await answer;
    }
    expect(flags).toEqual([0, 0, same, 0, 0, same]);
  });

  it('sends a long head every time', async () => {
    const { stub } = await connect({ f: () => 1 });
    const codes = [];
    for (let n = 0; n < 4; n++) codes.push((await failureOf(stub['m'.repeat(3000)]())).code);
    expect(new Set(codes)).toEqual(new Set(['NO_SUCH_METHOD']));
  });

  it('gives each call its own method and metadata, also after one that could not be sent', async () => {
    const impl = { a: () => `a${currentCall().metadata.note ?? ''}`, b: () => 'b' };
    const { stub } = await connect(impl, { server: { limits: { maxMessageBytes: 1000 } } });
    const noted = withOptions(stub, { metadata: { note: '!' } });
    const answers = [];
    for (const call of [stub.b, stub.b, stub.a, stub.a, noted.a, stub.a, stub.a]) answers.push(await call());
    expect((await failureOf(stub.b('x'.repeat(2000)))).code).toBe('LIMIT_EXCEEDED');
    expect([...answers, await stub.b()]).toEqual(['b', 'b', 'a', 'a', 'a!', 'a', 'a', 'b']);
  });
});
