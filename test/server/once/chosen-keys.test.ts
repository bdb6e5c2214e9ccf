import { Validator } from '@seriousme/openapi-schema-validator';
import { createClient, createMemoryOnceStore, withOptions } from 'securecall';
import { describe, expect, it, vi } from 'vitest';
import { httpCaller } from '../http/caller.js';
import { fakeClock } from '../../support/fake-clock.js';
import { describeEachRelease, version } from '../../support/release.js';
import { failureOf, id, issuer, pki, startClient, startServer } from '../../support/world.js';
import { Bank, Overdrawn } from './bank.js';
import { pauseNextRun, startBank } from './scene.js';

const keyed = (stub, idempotencyKey = 'order-1', more = {}) => withOptions(stub, { idempotencyKey, ...more });
const withStore = ({ server = {}, ...more } = {}) =>
  startBank({ server: { onceStore: createMemoryOnceStore(), http: true, ...server }, ...more });

describe('an idempotencyKey', () => {
  it('gives the first answer to a caller that has restarted with a renewed certificate', async () => {
    const { alice, stubOf, bank } = await withStore();
    const first = await keyed(alice).transfer('bob', 10n);
    const renewed = await stubOf(undefined, { identity: await pki.identity('alice', { hosts: ['new.example'] }) });
    expect(await keyed(renewed).transfer('bob', 10n)).toEqual(first);
    expect(bank.runs).toEqual(['bob']);
  });

  it("outlasts a token's renewal", async () => {
    const { alice, bank } = await withStore();
    for (const scope of ['one', 'two']) {
      const token = await issuer.token('ann', { claims: { scope } });
      await keyed(alice, 'order-1', { token }).transfer('bob', 1n);
    }
    expect(bank.runs).toHaveLength(1);
  });

  it('belongs to its caller, its method and its service', async () => {
    const { alice, stubOf, bank, server, proxy } = await withStore();
    server.exportObject(bank, { contract: Bank, name: 'Other', service: true });
    const answers = [
      await keyed(alice).transfer('bob', 1n),
      await keyed(await stubOf('carol')).transfer('bob', 1n),
      await keyed(alice, 'order-1', { token: await issuer.token('alice') }).transfer('bob', 1n),
      await keyed(alice).refund('bob', 1n),
      await keyed((await startClient('alice')).service(proxy.url, 'Other')).transfer('bob', 1n),
      await keyed(alice, 'order-2').transfer('bob', 1n),
    ];
    expect(answers.map(({ serial }) => serial)).toEqual([1, 2, 3, 4, 5, 6]);
    expect(answers[1].from).toBe(id('carol'));
  });

  it('runs once for many calls at once', async () => {
    const { alice, bank } = await withStore();
    const answers = await Promise.all(Array.from({ length: 50 }, () => keyed(alice).transfer('bob', 1n)));
    expect([new Set(answers.map(({ serial }) => serial)).size, bank.runs.length]).toEqual([1, 1]);
  });

  it('is refused with other arguments, and not with the same fields in another order', async () => {
    const { alice, bank } = await withStore();
    await keyed(alice).transfer('bob', 1n, { a: 1, b: { c: new Date(0), d: [2] } });
    await keyed(alice).transfer('bob', 1n, { b: { d: [2], c: new Date(0) }, a: 1, e: undefined });
    for (const args of [
      ['bob', 2n, { a: 1, b: { c: new Date(0), d: [2] } }],
      ['bob', 1n, { a: 1, b: { c: new Date(1), d: [2] } }],
      ['bob', 1n],
    ]) {
      const error = await failureOf(keyed(alice).transfer(...args));
      expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', reason: 'key-reused', outcome: 'not-run' });
    }
    expect(bank.runs).toHaveLength(1);
  });

  it('tells apart arguments that JSON would confuse', async () => {
    const { alice } = await withStore();
    const values = [null, NaN, 0, -0, '0', 0n, [], {}, [undefined], [null], new Uint8Array(), '\ud800', '\ud801'];
    await keyed(alice).transfer('bob', 1n, { value: Buffer.from('a') });
    expect(await keyed(alice).transfer('bob', 1n, { value: new Uint8Array([97]) })).toMatchObject({ serial: 1 });
    for (const [index, first] of values.entries()) {
      const stub = keyed(alice, `key-${index}`);
      await stub.transfer('bob', 1n, { value: first });
      const others = values.slice(index + 1).map((value) => failureOf(stub.transfer('bob', 1n, { value })));
      for (const error of await Promise.all(others)) expect(error.reason).toBe('key-reused');
    }
  });

  it('is refused when another service acts for the same caller', async () => {
    const { stubOf, bank } = await withStore({ exported: { actors: [id('shop'), id('other-shop')] } });
    const through = async (actor) => {
      const token = await issuer.token('ann', { claims: { act: { sub: id(actor) } } });
      return keyed(await stubOf(actor), 'order-1', { token }).transfer('bob', 1n);
    };
    await through('shop');
    expect(await through('shop')).toMatchObject({ serial: 1 });
    expect(await failureOf(through('other-shop'))).toMatchObject({ reason: 'key-reused' });
    expect(bank.runs).toHaveLength(1);
  });

  it('keeps what the method threw', async () => {
    const { alice, bank } = await withStore();
    await failureOf(keyed(alice).transfer('bob', 101n));
    const again = await failureOf(keyed(alice).transfer('bob', 101n));
    expect([again instanceof Overdrawn, again.missing, bank.runs.length]).toEqual([true, 1n, 1]);
  });

  it.each(['authorize', 'around', 'interceptor'])('is still free after a call that %s turned away', async (step) => {
    let isOpen = false;
    const unlessShut = (name, next) => (name === step && !isOpen ? Promise.reject(new Error('shut')) : next());
    const { alice } = await withStore({
      server: { interceptors: [(_, next) => unlessShut('interceptor', next)] },
      exported: { authorize: () => step !== 'authorize' || isOpen, around: (_, run) => unlessShut('around', run) },
    });
    expect(await failureOf(keyed(alice).transfer('bob', 1n))).toMatchObject({ outcome: 'not-run' });
    isOpen = true;
    expect(await keyed(alice).transfer('bob', 2n)).toMatchObject({ serial: 1 });
  });

  it('fetches the answer of a call that was given up, which a deadline in between calls unknown', async () => {
    const clock = fakeClock();
    const { alice, bank, server } = await withStore({ server: { clock } });
    const { paused, resume } = pauseNextRun(bank);
    const controller = new AbortController();
    const first = failureOf(keyed(alice, 'order-1', { signal: controller.signal }).transfer('bob', 1n));
    await paused;
    controller.abort();
    await first;
    const impatient = failureOf(keyed(alice, 'order-1', { timeoutMs: 9000 }).transfer('bob', 1n));
    await expect.poll(() => server.stats().calls).toBe(2);
    await clock.advance(9000);
    expect(await impatient).toMatchObject({ code: 'DEADLINE_EXCEEDED', outcome: 'unknown' });
    resume();
    expect(await keyed(alice).transfer('bob', 1n)).toMatchObject({ serial: 1 });
  });

  it('never falls back to another credential', async () => {
    const token = await issuer.token('ann');
    const { alice, stubOf, bank } = await withStore({
      exported: { allow: ['jwt:' + issuer.jwt.issuer + '#*'] },
      client: { token },
    });
    expect(await alice.plain('bob', 1n)).toMatchObject({ serial: 1 });
    expect(await failureOf(keyed(alice).transfer('bob', 1n))).toMatchObject({ code: 'ACCESS_DENIED' });
    const withoutToken = await stubOf('alice', { token: () => Promise.reject(new Error('down')) });
    expect(await failureOf(keyed(withoutToken).transfer('bob', 1n))).toMatchObject({ reason: 'token-source' });
    expect(bank.runs).toHaveLength(1);
  });

  it("never falls back to the client's other certificate", async () => {
    const { stubOf, bank } = await withStore({ exported: { allow: [id('batch')] } });
    const both = await stubOf(undefined, { identity: [await pki.identity('alice'), await pki.identity('batch')] });
    expect(await failureOf(keyed(both).transfer('bob', 1n))).toMatchObject({ code: 'ACCESS_DENIED' });
    expect([bank.runs.length, (await both.plain('bob', 1n)).from]).toEqual([0, id('batch')]);
  });

  it('is refused where it cannot be honoured, and the call is not run', async () => {
    const [chosen, unchosen] = [await withStore({ exported: { allow: 'anyone' } }), await startBank()];
    const errors = [
      await failureOf(keyed(unchosen.alice).transfer('bob', 1n)),
      await failureOf(keyed(chosen.alice).plain('bob', 1n)),
      await failureOf(keyed(await chosen.stubOf()).transfer('bob', 1n)),
    ];
    expect(errors.map(({ reason }) => reason)).toEqual(['key-needs-store', 'not-once', 'anonymous']);
    expect(errors.map(({ outcome }) => outcome)).toEqual(['not-run', 'not-run', 'not-run']);
    expect([...chosen.bank.runs, ...unchosen.bank.runs]).toEqual([]);
  });

  it.each([
    ['their own stores', () => createMemoryOnceStore(), 1],
    ['one store', (shared) => shared, 0],
  ])('is warned of once, or not at all, at replicas with %s', async (_, storeOf, count) => {
    const [shared, warn] = [createMemoryOnceStore(), vi.fn()];
    const logger = { debug() {}, info() {}, warn, error() {} };
    const first = await withStore({ server: { onceStore: shared }, client: { logger } });
    const second = await withStore({ server: { onceStore: storeOf(shared) } });
    await keyed(first.alice).transfer('bob', 1n);
    first.proxy.target = second.server;
    await first.server.close();
    for (const key of ['order-2', 'order-3']) await keyed(first.alice, key).transfer('bob', 1n);
    expect(warn.mock.calls).toEqual(Array(count).fill([{ object: 'Bank' }, expect.stringContaining('can run twice')]));
  });

  it("is refused while the store's clock fails, and honoured once that is back", async () => {
    const onceStore = createMemoryOnceStore();
    const now = vi.spyOn(onceStore, 'now').mockImplementation(() => JSON.parse('{'));
    const { alice, bank } = await withStore({ server: { onceStore } });
    const error = await failureOf(keyed(alice).transfer('bob', 1n));
    expect([error.reason, error.outcome, bank.runs]).toEqual(['once-store-failed', 'not-run', []]);
    now.mockImplementation(() => 1e12);
    // The connection began without the store's time, so the client has to make a new one.
    expect(await keyed(alice).transfer('bob', 1n)).toMatchObject({ serial: 1 });
  });

  it('is refused on a callback', async () => {
    const server = await startServer();
    const ask = (callback) => keyed(callback)().catch((error) => error.reason);
    const stub = (await startClient('alice')).stub(server.exportObject({ ask }, { methods: { ask: {} } }));
    expect(await stub.ask(() => 'ran')).toBe('not-once');
  });

  it.each([undefined, '', 7, ' padded', 'größe', 'x'.repeat(256)])('cannot be %j', async (idempotencyKey) => {
    const { alice } = await startBank();
    expect(() => withOptions(alice, { idempotencyKey })).toThrow(/idempotencyKey must be/);
  });

  it('cannot be set for a whole client', () => {
    expect(() => createClient({ idempotencyKey: 'all' })).toThrow(/idempotencyKey/);
  });
});

describe('Idempotency-Key', () => {
  const ARGS = ['bob', { $bigint: '10' }];
  const header = (key = 'order-1') => ({ headers: { 'idempotency-key': key } });

  it('names the same record as a stub does, in quotes too', async () => {
    const { alice, server, bank } = await withStore();
    const post = await httpCaller(server, 'alice');
    const first = await post('Bank/transfer', ARGS, header());
    expect(first.body).toEqual({ result: { serial: 1, from: id('alice'), to: 'bob', amount: { $bigint: '10' } } });
    expect((await post('Bank/transfer', ARGS, header('"order-1"'))).text).toBe(first.text);
    expect(await keyed(alice).transfer('bob', 10n)).toMatchObject({ serial: 1, amount: 10n });
    await failureOf(keyed(alice, 'order-2').transfer('bob', 101n));
    const thrown = await post('Bank/transfer', ['bob', { $bigint: '101' }], header('order-2'));
    expect([thrown.status, thrown.body.error.class, bank.runs.length]).toEqual([422, 'Overdrawn', 2]);
  });

  it('lets the method finish after the caller hangs up, and answers the next request', async () => {
    const { server, bank } = await withStore();
    const post = await httpCaller(server, 'alice');
    const { paused, resume } = pauseNextRun(bank);
    const { sending } = post.open('Bank/transfer', header());
    sending.end(JSON.stringify(ARGS));
    await paused;
    sending.destroy();
    const again = post('Bank/transfer', ARGS, header());
    await expect.poll(() => server.stats().calls).toBe(2);
    resume();
    expect((await again).body.result.serial).toBe(1);
  });

  it('is ignored on a method without once, and may be left out on one with it', async () => {
    const { server, bank } = await withStore();
    const post = await httpCaller(server, 'alice');
    for (let n = 0; n < 2; n++) await post('Bank/plain', ARGS, header('x'.repeat(300)));
    for (let n = 0; n < 2; n++) await post('Bank/transfer', ARGS);
    expect(bank.runs).toHaveLength(4);
  });

  it('is refused when it is malformed, reused, or given to a server without a store', async () => {
    const { server, bank } = await withStore();
    const post = await httpCaller(server, 'alice');
    const unchosen = await httpCaller((await startBank({ server: { http: true }, bank })).server, 'alice');
    await post('Bank/transfer', ARGS, header());
    const answers = [
      await post('Bank/transfer', ARGS, header('')),
      await post('Bank/transfer', ARGS, header(['order-1', 'order-1'])),
      await post('Bank/transfer', ['eve', { $bigint: '10' }], header()),
      await unchosen('Bank/transfer', ARGS, header()),
    ];
    expect(answers.map(({ status, body }) => `${status} ${body.reason}`)).toEqual([
      '400 malformed-message',
      '400 malformed-message',
      '400 key-reused',
      '400 key-needs-store',
    ]);
    expect(bank.runs).toHaveLength(1);
  });

  it('is in a valid OpenAPI document for once methods, with the lengths that the server takes', async () => {
    const { server, bank } = await withStore();
    const document = server.openapi();
    expect(await new Validator().validate(structuredClone(document))).toEqual({ valid: true });
    expect(document.paths['/Bank/plain'].post.parameters).toBeUndefined();
    const [{ name, schema, ...parameter }] = document.paths['/Bank/transfer'].post.parameters;
    expect([name, parameter.in, parameter.required]).toEqual(['Idempotency-Key', 'header', undefined]);

    const post = await httpCaller(server, 'alice');
    const { minLength, maxLength } = schema;
    const statuses = [];
    for (const length of [minLength - 1, minLength, maxLength, maxLength, maxLength + 1])
      statuses.push((await post('Bank/transfer', ARGS, { headers: { [name]: 'k'.repeat(length) } })).status);
    expect([statuses, bank.runs.length]).toEqual([[400, 200, 200, 200, 400], 2]);
  });
});

describeEachRelease('a once method', (release) => {
  const methods = { transfer: {} };

  it('is called at most once on a server of the release, which gets no call with a chosen key', async () => {
    const old = await version(release);
    const runs: string[] = [];
    const ref = (await old.startServer()).exportObject({ transfer: (to) => runs.push(to) }, { name: 'Bank', methods });
    const stub = (await startClient('alice')).stub((await version('current')).refFrom(ref), Bank);
    expect(await stub.transfer('bob', 1n)).toBe(1);
    expect(await failureOf(keyed(stub).transfer('eve', 1n))).toMatchObject({ reason: 'not-once', outcome: 'not-run' });
    expect(runs).toEqual(['bob']);
  });

  it('serves a client of the release, which does not repeat it', async () => {
    const { ref, proxy, bank } = await startBank();
    const old = await version(release);
    const stub = (await old.startClient('alice')).stub(old.refFrom(proxy.route(ref)));
    expect(await stub.transfer('bob', 1n)).toMatchObject({ serial: 1 });
    bank.during = () => proxy.endAll('reset');
    expect(await failureOf(stub.transfer('bob', 1n))).toMatchObject({ outcome: 'unknown' });
    expect(bank.runs).toHaveLength(2);
  });
});
