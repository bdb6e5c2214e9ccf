import { Readable } from 'node:stream';
import { currentCall, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { AT_REST, connect, failureOf, gate, id } from '../support/world.js';

const atRest = (...ends) => Promise.all(ends.map((end) => expect.poll(() => end.stats()).toMatchObject(AT_REST)));

async function collect(stream, items = []) {
  for await (const item of stream) items.push(item);
  return items;
}

/** A source that counts what it has made, and tells when its `finally` has run. */
function endless(item = (n) => n) {
  const closed = gate();
  const source = { made: 0, closed: closed.opened };
  async function* items() {
    try {
      for (;;) yield item(source.made++);
    } finally {
      closed.open();
    }
  }
  return Object.assign(source, { items });
}

async function* upTo(count) {
  for (let n = 0; n < count; n++) yield n;
}

describe('a stream', () => {
  it('carries every item in order, in both directions at once', async () => {
    async function* doubled(numbers) {
      for await (const n of numbers) yield n * 2;
    }
    const { stub, client, server } = await connect({ doubled });
    expect(await collect(stub.doubled(upTo(10_000)))).toEqual(Array.from({ length: 10_000 }, (_, n) => n * 2));
    expect(await collect(await stub.doubled(upTo(0)))).toEqual([]);
    await atRest(client, server);
  });

  it('may be a Node stream, and may be anywhere in a value', async () => {
    const impl = { open: () => ({ size: 2, body: Readable.from([Buffer.from('a'), Buffer.from('b')]) }) };
    const { body } = await (await connect(impl)).stub.open();
    expect(Buffer.concat(await collect(body)).toString()).toBe('ab');
  });

  it("runs the server's generator inside its call", async () => {
    async function* who() {
      for (let i = 0; i < 2; i++) yield currentCall().caller.principals.includes(id('client'));
    }
    expect(await collect((await connect({ who })).stub.who())).toEqual([true, true]);
  });

  it('gives its items and then its error', async () => {
    async function* broken() {
      yield 1;
      throw Object.assign(new Error('disk'), { code: 'EIO' });
    }
    const { stub, client, server } = await connect({ broken, drain: (stream) => collect(stream) });
    const items = [];
    expect(await failureOf(collect(stub.broken(), items))).toMatchObject({ code: 'EIO', outcome: 'ran' });
    expect(items).toEqual([1]);
    expect((await failureOf(stub.drain(broken()))).message).toContain('disk');
    await atRest(client, server);
  });

  it('does not pass for complete when its connection ends', async () => {
    const { stub, server } = await connect({ items: endless().items });
    const stream = await stub.items();
    await stream.next();
    await server.close({ graceMs: 0 });
    expect(await failureOf(collect(stream))).toMatchObject({ code: 'UNAVAILABLE', outcome: 'ran' });
  });

  it('says so when a method gave none', async () => {
    expect((await failureOf(collect((await connect({ f: () => [1] })).stub.f()))).message).toContain('not return a');
  });
});

describe('a slow reader', () => {
  const CHUNK = new Uint8Array(64 * 1024);
  // A call there and back comes after all that the other end could send before it.
  const settle = async (stub, source) => {
    for (let before = -1; before !== source.made;) {
      before = source.made;
      for (let i = 0; i < 5; i++) await stub.ping();
    }
  };

  it("holds the server's source back, and other calls go on", async () => {
    const source = endless(() => CHUNK);
    const { stub } = await connect({ items: source.items, ping: () => 1 });
    const stream = await stub.items();
    await settle(stub, source);
    expect(source.made).toBe(0);
    await stream.next();
    await settle(stub, source);
    expect(source.made * CHUNK.length).toBeLessThan(3 * 1024 * 1024);
    for (let i = 0; i < 200; i++) await stream.next();
    expect(source.made).toBeGreaterThan(200);
  });

  it("holds the client's source back, however small the items", async () => {
    const source = endless();
    const [began, finish] = [gate(), gate()];
    const take = async (stream) => (await stream.next(), began.open(), finish.opened);
    const { stub } = await connect({ take, ping: () => 1 });
    const call = stub.take(source.items());
    await began.opened;
    await settle(stub, source);
    expect(source.made).toBeLessThan(3000);
    finish.open();
    await Promise.all([call, source.closed]);
  });
});

describe("a source's finally runs", () => {
  it.each([
    [
      'breaks',
      async (stream) => {
        for await (const n of stream) if (n === 3) break;
      },
    ],
    ['disposes of the stream', async (stream) => (await stream.next(), stream[Symbol.dispose]())],
  ])('when the reader %s, on either side', async (_, stop) => {
    const [ours, theirs] = [endless(), endless()];
    const finish = gate();
    const { stub, client, server } = await connect({
      items: theirs.items,
      read: (s) => stop(s).then(() => finish.opened),
    });
    await stop(await stub.items());
    const call = stub.read(ours.items());
    await Promise.all([ours.closed, theirs.closed]);
    finish.open();
    await call;
    await atRest(client, server);
  });

  it('when the signal aborts', async () => {
    const source = endless();
    const { stub, client, server } = await connect({ items: source.items });
    const controller = new AbortController();
    const stream = await withOptions(stub, { signal: controller.signal }).items();
    await stream.next();
    controller.abort();
    expect((await failureOf(stream.next())).code).toBe('CANCELLED');
    await source.closed;
    await atRest(client, server);
  });

  it('when the client goes away', async () => {
    const source = endless();
    const { stub, client, server } = await connect({ items: source.items });
    await (await stub.items()).next();
    await client.close();
    await source.closed;
    await atRest(server);
  });

  it('when the reader leaves while the source waits on its signal', async () => {
    const closed = gate();
    async function* events() {
      const { signal } = currentCall();
      try {
        yield 'first';
        await new Promise((resolve) => signal.addEventListener('abort', resolve));
      } finally {
        closed.open();
      }
    }
    const { stub, client, server } = await connect({ events });
    for await (const event of stub.events()) if (event) break;
    await closed.opened;
    await atRest(client, server);
  });

  it('when its reader would now be refused', async () => {
    let open = true;
    const source = endless();
    const { stub } = await connect({ items: source.items }, { exported: { allow: () => open } });
    const stream = await stub.items();
    await stream.next();
    open = false;
    await source.closed;
    expect((await failureOf(collect(stream))).code).toBe('ACCESS_DENIED');
  });
});

it("takes no more of a caller's stream once that caller would be refused", async () => {
  let open = true;
  const got = [];
  const first = gate();
  async function* upload() {
    yield 'before';
    await first.opened;
    open = false;
    yield 'after';
  }
  const take = async (stream) => {
    for await (const item of stream) first.open(got.push(item));
  };
  const { stub } = await connect({ take }, { exported: { allow: () => open } });
  expect((await failureOf(stub.take(upload()))).code).toBe('ACCESS_DENIED');
  expect(got).toEqual(['before']);
});

it('sends no more of a stream once its reader would be refused', async () => {
  let open = true;
  async function* items() {
    yield 'before';
    open = false;
    yield 'after';
  }
  const { stub } = await connect({ items }, { exported: { allow: () => open } });
  const got = [];
  expect((await failureOf(collect(stub.items(), got))).code).toBe('ACCESS_DENIED');
  expect(got).toEqual(['before']);
});

it('reads nothing from the stream of a call that is refused', async () => {
  const source = endless();
  const { stub, client, server } = await connect({ take: collect }, { exported: { allow: [] } });
  await failureOf(stub.take(source.items()));
  expect(source.made).toBe(0);
  await atRest(client, server);
});
