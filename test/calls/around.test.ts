import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { currentCall, defineContract, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { all, streamOfValues } from '../contracts/serve.js';
import { describeEachCarrier } from '../support/carriers.js';
import { recordingLogger } from '../support/logs.js';
import { AT_REST, connect, failureOf, gate } from '../support/world.js';

const transaction = new AsyncLocalStorage();

/** An `around` that notes how each unit of work ended. */
function database(commit: () => unknown = nextTurn) {
  const endings = [];
  async function around(_, run) {
    try {
      await transaction.run('open', run);
    } catch (error) {
      endings.push('rollback');
      throw error;
    }
    await commit();
    endings.push('commit');
  }
  return { around, endings };
}

const conflict = () => Promise.reject(new Error('could not serialize'));
const fail = () => Promise.reject(new Error('no stock'));

describeEachCarrier('around', (serve) => {
  it("begins after authorize, with the export's outside the method's, and both outside the interceptors", async () => {
    const steps = [];
    const noting = (name) => async (_, run) => (steps.push(name), await run(), steps.push(`/${name}`), 'ignored');
    const exported = {
      authorize: () => !!steps.push('authorize'),
      around: noting('export'),
      methods: { work: { around: noting('method') } },
    };
    const interceptors = [(_, next) => (steps.push('interceptor'), next())];
    const { call } = await serve({ work: () => 'done' }, exported, { interceptors });
    expect(await call('work')).toEqual({ result: 'done' });
    expect(steps).toEqual(['authorize', 'export', 'method', 'interceptor', '/method', '/export']);
  });

  it('fails the call, and logs why, when the commit fails', async () => {
    const { logger, errors } = recordingLogger();
    const contract = defineContract('S', { work: { result: z.string() } });
    const { call } = await serve({ work: () => 'done' }, { contract, around: database(conflict).around }, { logger });
    expect(await call('work')).toMatchObject({ error: { outcome: 'ran' } });
    expect(errors).toMatchObject([{ err: { message: 'could not serialize' } }]);
  });

  it.each([
    ['throws', fail],
    ['gives a result that breaks the contract', () => 5],
    ['gives a result that cannot travel', () => ({ symbol: Symbol() })],
    ['gives a result that is too large', () => ({ text: 'x'.repeat(20_000) })],
  ])('rolls back when the method %s', async (_, work) => {
    const { around, endings } = database();
    const contract = defineContract('S', { work: { result: z.looseObject({}) } });
    const { call } = await serve({ work }, { contract, around }, { limits: { maxMessageBytes: 10_000 } });
    expect(await call('work')).toMatchObject({ error: { outcome: 'ran' } });
    expect(endings).toEqual(['rollback']);
  });

  it('sends the result as it was before the commit', async () => {
    const row = { state: 'new' };
    const { call } = await serve({ work: () => row }, { around: database(() => (row.state = 'changed')).around });
    expect(await call('work')).toEqual({ result: { state: 'new' } });
  });

  it('stays open for the whole of a stream, and commits before the stream ends', async () => {
    const { around, endings } = database();
    async function* list() {
      yield transaction.getStore();
      await nextTurn();
      yield endings.length;
    }
    const { call, server } = await serve({ list }, { around });
    expect(await call('list')).toEqual({ items: ['open', 0] });
    expect(endings).toEqual(['commit']);
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it('ends a stream with the error of a failed commit', async () => {
    const { call } = await serve({ list: () => streamOfValues(1, 2) }, { around: database(conflict).around });
    expect(await call('list')).toMatchObject({ items: [1, 2], error: { message: 'could not serialize' } });
  });

  it('rolls back before a stream ends with its own error', async () => {
    const { around, endings } = database();
    async function* list() {
      yield 1;
      await fail();
    }
    expect(await (await serve({ list }, { around })).call('list')).toMatchObject({ error: { message: 'no stock' } });
    expect(endings).toEqual(['rollback']);
  });

  it.each([
    ['swallows it', (_, run) => run().catch(() => 'fine')],
    ['throws another', (_, run) => run().catch(conflict)],
    ['does not wait for it', (_, run) => void run()],
  ])("leaves the method's error as the answer if it %s", async (_, around) => {
    const { call } = await serve({ fail }, { around });
    expect(await call('fail')).toMatchObject({ error: { outcome: 'ran', message: 'no stock' } });
  });

  it('fails as not-run if it throws before `run`, or never calls `run` in time', async () => {
    let [runs, late] = [0, undefined];
    const methods = { early: { around: conflict }, skipped: { around: (_, run) => void (late = run) } };
    const { call } = await serve({ early: () => runs++, skipped: () => runs++ }, { methods });
    expect(await call('early')).toMatchObject({ error: { outcome: 'not-run' } });
    expect(await call('skipped')).toMatchObject({ error: { outcome: 'not-run', reason: 'around-misused' } });
    await failureOf(late());
    expect(runs).toBe(0);
  });

  it('runs the method once, and fails the call, if it tries the transaction again', async () => {
    let runs = 0;
    const around = async (_, run) => (await run(), run().catch(() => undefined));
    const { call } = await serve({ work: () => ++runs }, { around });
    expect(await call('work')).toMatchObject({ error: { outcome: 'ran', reason: 'around-misused' } });
    expect(runs).toBe(1);
  });

  it('ends a stream that is under way when it gives up', async () => {
    const timeout = gate();
    async function* list() {
      yield 1;
      timeout.open();
      await gate().opened;
    }
    const around = (_, run) => Promise.race([run(), timeout.opened.then(conflict)]);
    const { call } = await serve({ list }, { around });
    expect(await call('list')).toMatchObject({ items: [1], error: { message: 'could not serialize' } });
  });
});

describe('around', () => {
  it('rolls back, and logs no error, when the reader of a stream leaves', async () => {
    const [{ around, endings }, { logger, errors }] = [database(), recordingLogger()];
    async function* list() {
      for (;;) yield 'row';
    }
    const { stub, server } = await connect({ list }, { exported: { around }, server: { logger } });
    for await (const row of stub.list()) if (row) break;
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
    expect([endings, errors]).toEqual([['rollback'], []]);
  });

  it('rolls back when the caller has given up', async () => {
    const [{ around, endings }, controller] = [database(), new AbortController()];
    const work = () =>
      new Promise((done) => (currentCall().signal.addEventListener('abort', done), controller.abort()));
    const { stub } = await connect({ work }, { exported: { around } });
    await failureOf(withOptions(stub, { signal: controller.signal }).work());
    await expect.poll(() => endings).toEqual(['rollback']);
  });

  it('holds back only the end of the last stream, so that streams can be read one after another', async () => {
    const { around, endings } = database();
    const { stub } = await connect({ two: () => [streamOfValues(1), streamOfValues(2)] }, { exported: { around } });
    const [first, second] = await stub.two();
    expect([await all(first), [...endings], await all(second), endings]).toEqual([[1], [], [2], ['commit']]);
  });

  it('does not run the method for a caller who was revoked while it waited', async () => {
    let runs = 0;
    const around = (call, run) => (server.revoke({ principal: call.caller.principals[0] }), run());
    const { stub, server } = await connect({ work: () => ++runs }, { exported: { around } });
    expect([(await failureOf(stub.work())).outcome, runs]).toEqual(['not-run', 0]);
  });

  it('keeps each call its own when it runs several together, on a server without interceptors', async () => {
    const batch = [];
    const around = (_, run) =>
      new Promise((resolve) => batch.push(() => resolve(run())) === 2 && batch.forEach((each) => each()));
    const name = () => currentCall().method;
    const { stub } = await connect({ first: name, second: name }, { exported: { around } });
    expect(await Promise.all([stub.first(), stub.second()])).toEqual(['first', 'second']);
  });

  it('must be a function', async () => {
    await expect(connect({ work() {} }, { exported: { around: true } })).rejects.toThrow(/around must be/);
  });
});
