import { createReadStream } from 'node:fs';
import { PassThrough } from 'node:stream';
import { currentCall, defineContract, streamOf, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { all, serve } from '../contracts/serve.js';
import { serveHttp } from '../server/http/caller.js';
import { describeEachCarrier } from '../support/carriers.js';
import { recordingLogger } from '../support/logs.js';
import { AT_REST, connect, failureOf, gate, id } from '../support/world.js';

/** Each gives one item and is then quiet. */
const QUIET = {
  'a web stream'() {
    let isClosed = false;
    const source = new ReadableStream({
      start: (items) => items.enqueue('first'),
      cancel: () => void (isClosed = true),
    });
    return { source, isClosed: () => isClosed };
  },
  'a Node stream'() {
    const source = new PassThrough({ objectMode: true });
    source.write('first');
    return { source, isClosed: () => source.destroyed };
  },
};
const Feed = defineContract('S', { feed: { stream: z.string() }, take: { args: [streamOf(z.string())] } });

describe.each(Object.entries(QUIET))('%s is closed', (_, make) => {
  it('when its reader leaves, which is no error', async () => {
    const { source, isClosed } = make();
    const { stub, logged, server } = await serve(Feed, { feed: () => source, take() {} });
    for await (const item of stub.feed()) if (item) break;
    await expect.poll(isClosed).toBe(true);
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
    expect(logged).toEqual([]);
  });

  it('when its HTTP reader leaves, which is no error', async () => {
    const [{ source, isClosed }, { logger, errors }] = [make(), recordingLogger()];
    const { post } = await serveHttp({ feed: () => source, take() {} }, { contract: Feed }, { logger });
    const { sending, response } = post.open('S/feed');
    sending.end('[]');
    (await response).destroy();
    await expect.poll(isClosed).toBe(true);
    expect(errors).toEqual([]);
  });

  it('when the method that it was passed to does not read it', async () => {
    const { source, isClosed } = make();
    await (await serve(Feed, { feed() {}, take() {} })).stub.take(source);
    await expect.poll(isClosed).toBe(true);
  });

  it('when it comes after its caller has left', async () => {
    const [{ source, isClosed }, controller] = [make(), new AbortController()];
    async function late() {
      const left = gate();
      currentCall().signal.addEventListener('abort', left.open);
      controller.abort();
      await left.opened;
      return { source };
    }
    await failureOf(withOptions((await connect({ late })).stub, { signal: controller.signal }).late());
    await expect.poll(isClosed).toBe(true);
  });

  describeEachCarrier('when it is dropped', (serveOver) => {
    const thenFail = async (_, next) => (await next(), Promise.reject(new Error('too late')));
    it.each([
      ['beside a value that cannot travel', (source) => [Symbol(), { source }], {}, {}],
      ['in a result that breaks its contract', (source) => ({ source }), { contract: Feed }, {}],
      ['by an interceptor', (source) => source, {}, { interceptors: [thenFail] }],
      [
        'in an item that cannot travel',
        async function* (source) {
          yield [Symbol(), source];
        },
        {},
        {},
      ],
    ])('%s', async (_, resultOf, exported, options) => {
      const { source, isClosed } = make();
      const { call } = await serveOver({ feed: () => resultOf(source), take() {} }, exported, options);
      expect(await call('feed')).toHaveProperty('error.outcome', 'ran');
      await expect.poll(isClosed).toBe(true);
    });
  });
});

it('a stream that was passed to a call which did not run can be sent again', async () => {
  const impl = { refused() {}, count: async (items) => (await all(items)).length };
  const { stub } = await connect(impl, { exported: { methods: { refused: { allow: [id('bob')] } } } });
  const source = new PassThrough().end('row');
  await failureOf(stub.refused(source));
  expect(await stub.count(source)).toBe(1);
});

it('a stream that the application goes on using is not closed for being reachable from a result', async () => {
  const socket = new PassThrough();
  class Model {
    connection = socket;
  }
  await failureOf((await connect({ find: () => new Model() })).stub.find());
  expect(socket.destroyed).toBe(false);
});

class Session {}

it.each([Object, Session])('a stream that a contract leaves out stays open and harmless (%#)', async (Class) => {
  const [field, whole] = [new PassThrough(), new PassThrough()];
  const Sessions = defineContract('S', { get: { result: z.object({ user: z.string() }) }, touch: {} });
  const { stub } = await serve(Sessions, {
    get: () => Object.assign(new Class(), { user: 'alice', socket: field }),
    touch: () => whole,
  });
  expect([await stub.get(), await stub.touch()]).toEqual([{ user: 'alice' }, undefined]);
  for (const socket of [field, whole]) {
    expect(socket.destroyed).toBe(false);
    expect(() => socket.emit('error', new Error('reset'))).not.toThrow();
  }
});

describeEachCarrier('a file that is missing', (serveOver) => {
  it('fails the stream that was to read it', async () => {
    const { call } = await serveOver({ read: () => createReadStream('no such file') });
    expect((await call('read')).error.message).toContain('ENOENT');
  });
});
