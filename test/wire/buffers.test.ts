import { connect } from 'node:net';
import { currentCall, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { failureOf, gate, startClient, startServer } from '../support/world.js';

// Over real sockets, since only there is the memory of a large message used again.
async function serve(impl, exported = {}) {
  const server = await startServer();
  const methods = Object.fromEntries(Object.keys(impl).map((name) => [name, {}]));
  const ref = server.exportObject(impl, { methods, ...exported });
  return { server, ref, stub: (await startClient('alice')).stub(ref) };
}

const filled = (value, length = 200_000) => new Uint8Array(length).fill(value);
const isFilled = (bytes, value, length = 200_000) => Buffer.compare(bytes, filled(value, length)) === 0;
const numbers = (length) => Array.from({ length }, (_, n) => n + 1);

describe('large byte arrays keep their contents', () => {
  it('when several callers send and receive many at once', async () => {
    const { ref } = await serve({ echo: (bytes) => bytes });
    const stubs = await Promise.all(['alice', 'bob'].map(async (name) => (await startClient(name)).stub(ref)));
    for (const offset of [0, 100]) {
      const answers = await Promise.all(numbers(100).map((n) => stubs[n % 2].echo(filled(offset + n))));
      expect(answers.filter((bytes, index) => !isFilled(bytes, offset + index + 1))).toEqual([]);
    }
  });

  it('when results wait in the socket while more are made', async () => {
    const { stub } = await serve({ make: (n) => filled(n, 1_000_000) });
    await stub.make(0);
    const answers = await Promise.all(numbers(14).map((n) => stub.make(n)));
    expect(answers.map((bytes, index) => isFilled(bytes, index + 1, 1_000_000))).not.toContain(false);
  });

  it('when a stream yields one buffer again and again', async () => {
    const { stub } = await serve({
      async *chunks() {
        const chunk = filled(0);
        for (const n of numbers(100)) yield chunk.fill(n);
      },
    });
    const chunks = [];
    for await (const chunk of stub.chunks()) chunks.push(chunk);
    expect(chunks.map((chunk, index) => isFilled(chunk, index + 1))).toEqual(numbers(100).map(() => true));
  });

  it('when a call is sent again after other large calls', async () => {
    const [arrived, seen] = [gate(), []];
    const impl = { store: (bytes) => (seen.push(isFilled(bytes, 7)) === 1 ? (arrived.open(), gate().opened) : 'kept') };
    const sockets = [];
    const { ref, stub: other } = await serve(
      { ...impl, echo: (bytes) => bytes },
      { methods: { store: { idempotent: true }, echo: {} } },
    );
    const createSocket = ({ host, port }) => sockets[sockets.push(connect(port, host)) - 1];
    const answer = (await startClient('bob', { createSocket })).stub(ref).store(filled(7));
    await arrived.opened;
    await other.echo(filled(8));
    sockets[0].destroy();
    expect(await answer).toBe('kept');
    expect(seen).toEqual([true, true]);
  });

  it('and spoil no small call that is waiting to be sent', async () => {
    const { stub } = await serve({ echo: (value) => value });
    const cancelled = failureOf(withOptions(stub, { signal: AbortSignal.abort() }).echo(filled(1, 20_000)));
    // It starts smaller than the cancelled one, and so gets its memory, and then grows past that one's end.
    const large = [filled(2, 19_000), filled(3, 1500)];
    const [small] = await Promise.all([stub.echo('small'), stub.echo(large), cancelled]);
    expect(small).toBe('small');
  });

  it('and share their memory with no other message or array', async () => {
    const { stub } = await serve({ echo: (value) => value });
    const [, alone, [large, small]] = await Promise.all([
      stub.echo('a secret'),
      stub.echo(filled(1)),
      stub.echo([filled(2), filled(3, 4)]),
    ]);
    expect(alone.buffer.byteLength).toBeLessThan(alone.length + 32);
    expect([large.buffer.byteLength, small.buffer.byteLength]).toEqual([200_000, 4]);
  });

  it.each([100, 200_000])('and one that claims a length of %i shows none of an earlier result', async (length) => {
    class Bits extends Uint8Array {
      get length() {
        return length;
      }
    }
    const { ref, stub } = await serve({ secret: () => filled(7), bits: () => new Bits([1, 2]) });
    await stub.secret();
    const bits = await (await startClient('bob')).stub(ref).bits();
    expect([bits.length, bits[0], bits[1]]).toEqual([2, 1, 2]);
  });

  it('when a getter in the value makes a call of its own', async () => {
    const { stub } = await serve({ echo: (value) => value });
    await stub.echo(0);
    const inner = [];
    const answer = await stub.echo({
      before: filled(1),
      get during() {
        inner.push(stub.echo(filled(2)), stub.echo('small'));
        return 'text';
      },
      after: 'more text',
    });
    expect([isFilled(answer.before, 1), answer.during, answer.after]).toEqual([true, 'text', 'more text']);
    for (const each of await Promise.all(inner)) expect(each === 'small' || isFilled(each, 2)).toBe(true);
  });
});

describe('a call that is the same as many before it', () => {
  it('is still admitted by itself', async () => {
    const { server, ref, stub } = await serve({ ping: () => 'pong' });
    for (let n = 0; n < 50; n++) await stub.ping();
    await server.unexportObject(ref);
    expect(await failureOf(stub.ping())).toMatchObject({ code: 'NO_SUCH_OBJECT' });
  });

  it('has metadata of its own', async () => {
    const { stub } = await serve({ spoil: () => (currentCall().metadata.note += '!') });
    const noted = withOptions(stub, { metadata: { note: 'hi' } });
    for (let n = 0; n < 50; n++) expect(await noted.spoil()).toBe('hi!');
  });
});
