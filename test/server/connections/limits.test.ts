// Each test goes past a limit of a server with 256 MiB of heap, which must serve another client all the while.
import { once } from 'node:events';
import { connect } from 'node:net';
import { describe, expect, it, onTestFinished } from 'vitest';
import { Flag, Kind, message, verbatim } from '../../support/raw-peer.js';
import { failureOf, issuer } from '../../support/world.js';
import { over, sendCalls, serve } from './serve.js';
import { BOMBS, listOf, MIB, SPARSE_KEY_HEAD, SPARSE_KEY_TAG, times } from './small-heap.js';

const nested = (depth: number) => verbatim([...times(depth, () => 0x91), 0]);

describe('message size', () => {
  it('lets through a message just under 4 MiB, and stops a larger one at the sender', async () => {
    const stub = await (await serve()).stubOf('alice');
    expect(await stub.echo(new Uint8Array(4 * MIB - 16))).toHaveLength(4 * MIB - 16);
    const error = await failureOf(stub.echo(new Uint8Array(4 * MIB)));
    expect(error).toMatchObject(over('max-message-bytes'));
    expect(error.message).toContain('limits.maxMessageBytes is 4194304');
  });

  it("holds a client to the server's lower limit, without costing it the connection", async () => {
    const stub = await (await serve({ maxMessageBytes: 1000 })).stubOf('alice');
    const calls = [
      stub.echo(1),
      failureOf(stub.echo('x'.repeat(MIB))),
      failureOf(stub['x'.repeat(MIB)]()),
      stub.echo(4),
    ];
    expect(await Promise.all(calls)).toMatchObject([1, over('max-message-bytes'), { code: 'INVALID_ARGUMENT' }, 4]);
  });

  it('refuses a message that a sender has not checked', async () => {
    const { ref, raw } = await serve();
    expect((await (await raw()).call(ref, 'echo', [new Uint8Array(4 * MIB)])).error).toMatchObject(
      over('max-message-bytes'),
    );
  });

  it('closes the connection on reading the length of an oversized frame', async () => {
    const peer = await (await serve()).raw();
    // A masked binary frame of 1 GiB, of which only the header is sent.
    peer.ws._socket.write(Uint8Array.of(0x82, 0xff, 0, 0, 0, 0, 0x40, 0, 0, 0, 1, 2, 3, 4));
    expect((await peer.closed).code).toBe(1009);
  });

  it('splits a batch of calls that is larger than a message may be', async () => {
    const stub = await (await serve({ maxMessageBytes: 100_000 })).stubOf('alice');
    const values = times(3000, (i) => String(i).padEnd(i % 100 === 0 ? 90_000 : 2000));
    await stub.echo(0);
    expect(await Promise.all(values.map((value) => stub.echo(value)))).toEqual(values);
  });
});

describe('values', () => {
  it('may be nested 128 deep and no deeper', async () => {
    const { ref, raw } = await serve();
    const peer = await raw();
    expect(await peer.call(ref, 'count', nested(128))).toEqual({ result: 1 });
    expect((await peer.call(ref, 'count', nested(129))).error).toMatchObject(over('max-depth'));
    expect((await peer.call(ref, 'count', nested(1_000_000))).error).toMatchObject(over('max-depth'));
  });

  it.each(Object.entries(BOMBS))('are refused before they are built: %s', async (_, bomb) => {
    const { ref, raw } = await serve();
    expect((await (await raw()).call(ref, 'hold', bomb())).error).toMatchObject(over('max-buffered-bytes'));
  });

  it('take no more memory for hiding sparse keys in tags, or in the head of a call', async () => {
    const { ref, raw } = await serve();
    const peer = await raw();
    const args = verbatim(Buffer.concat([Uint8Array.of(0x91), listOf(100_000, SPARSE_KEY_TAG).bytes]));
    expect(await peer.call(ref, 'count', args, { flags: Flag.TAGGED })).toEqual({ result: 1 });
    peer.send(Kind.CALL, 99, [SPARSE_KEY_HEAD, []]);
    expect((await peer.answer(99)).error.message).toMatch(/head would take too much memory/);
  });

  it.each([
    ['list', 0xdd],
    ['map', 0xdf],
    ['string', 0xdb],
    ['byte array', 0xc6],
  ])('get no memory for a %s that is only declared to be huge', async (_, type) => {
    const { ref, raw } = await serve();
    const { error } = await (await raw()).call(ref, 'echo', verbatim([0x91, type, 0xff, 0xff, 0xff, 0xff, 0]));
    expect(error).toMatchObject({ code: 'PROTOCOL_ERROR', message: 'malformed message: a value is cut short' });
  });

  it('are not looked at until the caller has been admitted', async () => {
    const { ref, raw } = await serve();
    const [stranger, alice] = [await raw(), await raw({ identity: 'alice' })];
    const bad = [[verbatim([0xc1])], [nested(1000)], [BOMBS['empty objects']()], [[], { attachments: [['nonsense']] }]];
    for (const [args, options] of bad) {
      expect((await stranger.call(ref, 'guarded', args, options)).error.code).toBe('UNAUTHENTICATED');
      expect((await stranger.call(ref, 'missing', args, options)).error.code).toBe('NO_SUCH_METHOD');
      expect((await alice.call(ref, 'guarded', args, options)).error.code).toMatch(/PROTOCOL_ERROR|LIMIT_EXCEEDED/);
    }
  });

  it('that are bad fail their own calls, and not their neighbours in the frame', async () => {
    const { ref, raw } = await serve();
    const peer = await raw();
    const bad = [
      [peer.callMessage(ref, 'echo', verbatim([0xc1])), /extension/],
      [peer.callMessage(ref, 'echo', verbatim([0x92, 1])), /cut short/],
      [peer.callMessage(ref, 'echo', verbatim([0x90, 0x90])), /bytes follow/],
      [peer.callMessage(ref, 'echo', 'text'), /must be a list/],
      [peer.callMessage(ref, 'echo', listOf(10_001, [0])), /at most 10000 arguments/],
      [peer.callMessage(ref, 'echo', nested(500)), /nested too deeply/],
      [peer.callMessage(ref, 'echo', [{ $: ['class', 'Function'] }], { flags: Flag.TAGGED }), /tag is unknown/],
      [peer.callMessage(ref, 'echo', [], { attachments: [['ref', {}]] }), /not a valid reference/],
      [peer.callMessage(ref, 'echo', [], { timeoutMs: -1 }), /a call starts with/],
      [peer.callMessage(ref, 'x'.repeat(70_000)), /head takes more than 65536 bytes/],
      [{ id: 500, bytes: message(Kind.CALL, 500) }, /cut short/],
      [{ id: 501, bytes: message(99, 501) }, /unknown kind 99/],
    ];
    const good = bad.map((_, i) => peer.callMessage(ref, 'echo', [i]));
    peer.sendFrame(Buffer.concat(bad.flatMap(([call], i) => [call.bytes, good[i].bytes])));
    for (const [i, [{ id }, cause]] of bad.entries()) {
      expect((await peer.answer(id)).error).toMatchObject({
        outcome: 'not-run',
        message: expect.stringMatching(cause),
      });
      expect(await peer.answer(good[i].id)).toEqual({ result: i });
    }
  });
});

describe('a frame that cannot be read', () => {
  it.each([
    ['empty', [], /header is cut short/],
    ['shorter than a header', [0, 0, 0], /header is cut short/],
    ['of size zero', [0, 0, 0, 0, 5, 0, 0, 0, 0, 1], /size does not fit/],
    ['declared to be 4 GiB', [255, 255, 255, 255, 5, 0, 0, 0, 0, 1], /size does not fit/],
  ])('closes the connection with the cause: %s', async (_, bytes, cause) => {
    const peer = await (await serve()).raw();
    peer.sendFrame(Uint8Array.from(bytes));
    expect((await peer.closed).why).toMatchObject({ code: 'PROTOCOL_ERROR', message: expect.stringMatching(cause) });
  });

  it('closes it with the WebSocket code for that, if it is text', async () => {
    const peer = await (await serve()).raw();
    peer.sendFrame('{"call":1}');
    expect((await peer.closed).code).toBe(1003);
  });
});

describe('one connection', () => {
  it('may borrow only so many objects, and again once it has released one', async () => {
    const stub = await (await serve({ maxReferences: 50 })).stubOf('alice');
    const objects = await Promise.all(times(50, () => stub.lend()));
    expect(await failureOf(stub.lend())).toMatchObject(over('max-references', 'ran'));
    objects[0][Symbol.dispose]();
    expect(await (await stub.lend())()).toBe('lent');
    expect(await objects[49]()).toBe('lent');
  });

  it('may have 4,096 streams open in each direction', async () => {
    const { ref, raw } = await serve();
    const peer = await raw();
    const ids = sendCalls(peer, ref, 4097, 'endless');
    expect(await peer.answer(ids[4095])).toHaveProperty('attachments');
    expect((await peer.answer(ids[4096])).error).toMatchObject(over('max-streams', 'ran'));
    const { error } = await peer.call(ref, 'hold', [], { attachments: times(4097, (i) => ['stream', i]) });
    expect(error).toMatchObject(over('max-streams'));
  });

  it('may have only so many logins, and again once it has given one up', async () => {
    const peer = await (await serve({ maxLogins: 20 })).raw();
    const token = await issuer.token('bob');
    const logins = await Promise.all(times(21, () => peer.login({ token })));
    expect(logins.filter(({ error }) => error)).toMatchObject([{ error: over('max-logins') }]);
    peer.send(Kind.LOGOUT, logins[0].login);
    expect(await peer.login({ token })).toHaveProperty('validForMs');
  });

  it('is closed after ten failed logins', async () => {
    const peer = await (await serve()).raw();
    for (let i = 0; i < 10; i++) expect((await peer.login({ token: 'guess' })).error.code).toBe('UNAUTHENTICATED');
    expect((await peer.closed).why).toMatchObject(over('max-failed-logins'));
  });
});

describe('many connections', () => {
  it('leave each connection room for small calls when the memory for arguments is used up', async () => {
    const { ref, raw } = await serve({ maxArgumentBytes: 1 });
    const peer = await raw();
    expect(await peer.call(ref, 'count', ['x'.repeat(60_000)])).toEqual({ result: 1 });
    expect((await peer.call(ref, 'count', ['x'.repeat(70_000)])).error).toMatchObject(over('max-argument-bytes'));
  });

  it('are refused past the limit, with the cause', async () => {
    const { raw, stubOf } = await serve({ maxConnections: 3 });
    const [first] = [await raw({ identity: 'a' }), await raw({ identity: 'b' })];
    const stub = await stubOf('alice');
    expect(await failureOf(stub.echo(1))).toMatchObject(over('max-connections'));
    first.terminate();
    await expect.poll(() => stub.echo(1)).toBe(1);
  });

  it('without a credential have a limit of their own, which a login lifts', async () => {
    const { raw, stubOf } = await serve({ maxAnonymousConnections: 2, handshakeTimeoutMs: 600_000 });
    const [first] = [await raw(), await raw()];
    expect(await failureOf((await stubOf(undefined)).echo(1))).toMatchObject(over('max-anonymous-connections'));
    expect(await (await stubOf('alice')).echo(1)).toBe(1);
    await first.login({ token: await issuer.token('bob') });
    expect((await raw()).welcome).toBeDefined();
  });

  it('that never finish their handshakes are dropped, the oldest first, and lock nobody out', async () => {
    const { url, stubOf } = await serve({ maxHandshakes: 10, handshakeTimeoutMs: 600_000 });
    const sockets = [];
    onTestFinished(() => sockets.forEach((socket) => socket.destroy()));
    while (sockets.length < 30) {
      sockets.push(connect(Number(new URL(url).port), '127.0.0.1').resume());
      await once(sockets.at(-1), 'connect');
    }
    expect(await (await stubOf('alice')).echo(1)).toBe(1);
    await expect.poll(() => sockets.map(({ closed }) => closed)).toEqual(times(30, (i) => i <= 20));
  });
});

describe('a caller', () => {
  it('is held to its rate across its connections, and others keep theirs', async () => {
    const { stubOf } = await serve({ callsPerSecond: 5 });
    const stubs = [await stubOf('alice'), await stubOf('alice')];
    const started = performance.now();
    const outcomes = await Promise.allSettled(times(1000, (i) => stubs[i % 2].echo(i)));
    const allowance = 5 + (5 * (performance.now() - started)) / 1000;
    const refused = outcomes.flatMap(({ reason }) => reason ?? []);
    expect(1000 - refused.length).toBeGreaterThanOrEqual(5);
    expect(1000 - refused.length).toBeLessThanOrEqual(allowance);
    expect(refused).toMatchObject(refused.map(() => over('calls-per-second')));
    expect(await (await stubOf('bob')).echo(1)).toBe(1);
  });
});
