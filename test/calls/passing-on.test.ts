import pino from 'pino';
import { currentCall, defineContract, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { serve } from '../contracts/serve.js';
import { describeEachCarrier } from '../support/carriers.js';
import { recordingLogger } from '../support/logs.js';
import { connect, failureOf, gate, id } from '../support/world.js';

const seen = () => currentCall().metadata;
const propagate = ['request-id'];

describeEachCarrier('propagate', (serveOver) => {
  it("passes each user's listed keys on, and nothing else", async () => {
    const { stub } = await connect({ seen });
    const { callerNamed } = await serveOver({ relay: () => stub.seen() }, {}, { propagate });
    const calls = ['alice', 'bob'].map(async (name) =>
      (await callerNamed(name, { 'request-id': name, secret: 'x' }))('relay'),
    );
    expect(await Promise.all(calls)).toEqual(['alice', 'bob'].map((name) => ({ result: { 'request-id': name } })));
  });

  it.each([
    [256, ['request-id']],
    [257, []],
  ])('passes a value of %i characters on as %j', async (length, keys) => {
    const { stub } = await connect({ seen });
    const { callerNamed } = await serveOver({ relay: () => stub.seen() }, {}, { propagate });
    const call = await callerNamed('alice', { 'request-id': 'x'.repeat(length) });
    expect(Object.keys((await call('relay')).result)).toEqual(keys);
  });

  it('puts the keys in audit events and log lines', async () => {
    const { logger, errors } = recordingLogger();
    const contract = defineContract('S', { broken: {}, secret: {} });
    const impl = { broken: () => Promise.reject(new Error('bug')), secret() {} };
    const exported = { contract, methods: { secret: { allow: [id('bob')] } } };
    const { callerNamed, audited } = await serveOver(impl, exported, { propagate, logger, auditCalls: true });
    const call = await callerNamed('alice', { 'request-id': 'r1', other: 'x' });
    await call('broken');
    await call('secret');
    const metadata = { 'request-id': 'r1' };
    expect(audited.slice(0, 2).map((event) => [event.decision, event.metadata])).toEqual([
      ['allowed', metadata],
      ['refused', metadata],
    ]);
    expect(errors.map((line) => line.metadata)).toEqual([metadata]);
  });
});

describe('propagate', () => {
  const client = { metadata: { 'request-id': 'r1' } };

  it("gives way to a stub's own metadata, and replaces the client's default", async () => {
    const { stub } = await connect({ seen }, { client: { metadata: { 'request-id': 'none', region: 'eu' } } });
    const relay = async () => [
      await stub.seen(),
      await withOptions(stub, { metadata: { 'request-id': 'own' } }).seen(),
    ];
    const gateway = await connect({ relay }, { server: { propagate }, client });
    expect(await gateway.stub.relay()).toEqual(['r1', 'own'].map((each) => ({ 'request-id': each, region: 'eu' })));
  });

  it("never goes to a callback, to a caller's reference, or to what such a reference returns", async () => {
    const inner = await connect({ seen });
    const chosen = await connect({ seen, next: () => inner.ref });
    const visit = async (callback, object) => [
      await callback(),
      await object.seen(),
      await (await object.next()).seen(),
    ];
    const { stub } = await connect({ visit }, { server: { propagate, references: 'any' }, client });
    expect(await stub.visit(seen, chosen.ref)).toEqual([{}, {}, {}]);
  });

  it("keeps a caller's text as text in the audit", async () => {
    const audited = [];
    const server = { propagate, auditCalls: true, audit: (event) => audited.push(event) };
    await (await connect({ seen }, { server, client: { metadata: { 'request-id': 'a\nb' } } })).stub.seen();
    expect(audited[0].metadata['request-id']).not.toContain('\n');
  });

  it('must be a list', async () => {
    await expect(connect({ seen }, { server: { propagate: 'request-id' } })).rejects.toThrow(/propagate must be/);
  });
});

describe('a detached call', () => {
  it('runs although the call being served was cancelled, and keeps the request id', async () => {
    const stock = await connect({ undo: () => ({ ...seen(), timeLeft: currentCall().deadline - Date.now() }) });
    const [controller, undone] = [new AbortController(), gate()];
    async function order() {
      const cancelled = gate();
      currentCall().signal.addEventListener('abort', cancelled.open);
      controller.abort();
      await cancelled.opened;
      undone.open([
        await failureOf(stock.stub.undo()),
        await withOptions(stock.stub, { detached: true, timeoutMs: 600_000 }).undo(),
      ]);
    }
    const { stub } = await connect({ order }, { server: { propagate } });
    await failureOf(withOptions(stub, { signal: controller.signal, metadata: { 'request-id': 'r1' } }).order());
    const [attached, detached] = await undone.opened;
    expect([attached.code, detached['request-id']]).toEqual(['CANCELLED', 'r1']);
    expect(detached.timeLeft).toBeGreaterThan(30_000);
  });
});

describe('an error', () => {
  class OutOfStock extends Error {
    sku = 'a1';
  }

  it('that crosses two hops names the method that this caller called', async () => {
    const Stock = defineContract('Stock', { reserve: { errors: [OutOfStock] } });
    const Orders = defineContract('Orders', { place: { errors: [OutOfStock] } });
    const stock = await serve(Stock, { reserve: () => Promise.reject(new OutOfStock()) });
    const { stub } = await serve(Orders, { place: () => stock.stub.reserve() });
    expect({ ...(await failureOf(stub.place())) }).toEqual({
      sku: 'a1',
      object: 'Orders',
      method: 'place',
      outcome: 'ran',
    });
  });

  it('that ends a stream after two hops names the method that this caller called', async () => {
    const Stock = defineContract('Stock', { reserve: { errors: [OutOfStock] } });
    const Orders = defineContract('Orders', { placeAll: { stream: z.any(), errors: [OutOfStock] } });
    const stock = await serve(Stock, { reserve: () => Promise.reject(new OutOfStock()) });
    const { stub } = await serve(Orders, {
      async *placeAll() {
        yield await stock.stub.reserve();
      },
    });
    const stream = await stub.placeAll();
    expect(await failureOf(stream.next())).toMatchObject({ sku: 'a1', object: 'Orders', method: 'placeAll' });
  });

  async function loggedBy(thrown) {
    const lines = [];
    const logger = pino({}, { write: (line) => void lines.push(JSON.parse(line)) });
    const { stub } = await serve(
      defineContract('S', { run: { result: z.any() } }),
      { run: () => Promise.reject(thrown) },
      { server: { logger } },
    );
    await failureOf(stub.run());
    return lines[0].err;
  }

  it("that a contract holds back is logged as pino's `err`, with its cause, fields and stack", async () => {
    const err = await loggedBy(
      Object.assign(new Error('insert failed', { cause: new Error('disk full') }), { table: 'orders' }),
    );
    expect(err).toMatchObject({ message: 'insert failed: disk full', table: 'orders' });
    expect(err.stack).toMatch(/\n {4}at .*passing-on/);
  });

  it("is logged with a caller's text escaped, in its cause too", async () => {
    const err = await loggedBy(
      Object.assign(new Error('no\n\x1b[2Jsuch', { cause: new Error('\x1b[1m') }), { table: 'orders' }),
    );
    expect(err.message + err.stack).not.toContain('\x1b');
    expect([err.table, err.stack.split('\n')[1]]).toEqual(['orders', expect.stringMatching(/^ {4}at /)]);
  });
});
