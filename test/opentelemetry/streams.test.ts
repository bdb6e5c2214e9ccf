import { SpanKind } from '@opentelemetry/api';
import { RemoteError, RemoteRef } from 'securecall';
import { openTelemetry } from 'securecall/opentelemetry';
import { describe, expect, it } from 'vitest';
import { connect, failureOf, gate, id, startClient, startServer } from '../support/world.js';
import { measured, spans } from './sdk.js';

const telemetry = openTelemetry();
const traced = (impl, own = telemetry) => connect(impl, { server: { telemetry: own }, client: { telemetry: own } });
const spanOf = (kind, name = 'thing/items') => spans().find((span) => span.name === name && span.kind === kind);
const statuses = () => [SpanKind.CLIENT, SpanKind.SERVER].map((kind) => spanOf(kind)?.attributes['rpc.status_code']);

async function readAll(stream) {
  const items = [];
  for await (const item of stream) items.push(item);
  return items;
}

async function* twoItems(between) {
  yield 1;
  await between();
  yield 2;
}
const endless = () => twoItems(() => gate().opened);

describe('the spans of a call with streams', () => {
  it('last, with its durations, until the last stream in its result has ended', async () => {
    const { telemetry, points } = measured();
    const counts = async () =>
      [await points('rpc.client.call.duration'), await points('rpc.server.call.duration')].map((all) => all.length);
    const { stub } = await traced({ items: () => [twoItems(() => null), twoItems(() => null)] }, telemetry);
    const [first, second] = await stub.items();
    await readAll(first);
    expect([spans(), await counts()]).toEqual([[], [0, 0]]);
    await readAll(second);
    expect(statuses()).toEqual(['OK', 'OK']);
    expect(await counts()).toEqual([1, 1]);
  });

  it('end without an error when the caller stops reading, or never begins', async () => {
    const { stub } = await traced({ items: endless });
    const [begun, unread] = [await stub.items(), await stub.items()];
    await begun.next();
    await Promise.all([begun.return(), unread.return()]);
    await expect.poll(() => spans().map((span) => span.attributes['rpc.status_code'])).toEqual(Array(4).fill('OK'));
  });

  it.each([
    [new Error('hunter2'), 'APPLICATION_ERROR'],
    [new RemoteError('LIMIT_EXCEEDED', 'hunter2'), 'LIMIT_EXCEEDED'],
  ])('take their status from a stream that throws %s', async (error, status) => {
    const { stub } = await traced({ items: () => twoItems(() => Promise.reject(error)) });
    await failureOf(readAll(stub.items()));
    expect(statuses()).toEqual([status, status]);
    expect(JSON.stringify(spans().map(({ attributes, status }) => [attributes, status]))).not.toContain('hunter2');
  });

  it('end when the server closes under the stream', async () => {
    const { stub, server } = await traced({ items: endless });
    const stream = await stub.items();
    await stream.next();
    const failed = failureOf(stream.next());
    await server.close({ graceMs: 0 });
    const { code } = await failed;
    expect(statuses()).toEqual([code, code]);
  });

  it('say why, when the caller is revoked in the middle', async () => {
    const resume = gate();
    const { stub, server } = await traced({ items: () => twoItems(() => resume.opened) });
    const stream = await stub.items();
    await stream.next();
    server.revoke({ principal: id('client') });
    resume.open();
    await failureOf(stream.next());
    expect(statuses()).toEqual(['UNAUTHENTICATED', 'UNAUTHENTICATED']);
  });

  it('end although the method left a stream argument unread, and kept a callback', async () => {
    const kept = [];
    const { stub } = await traced({ items: (...args) => void kept.push(args) });
    await stub.items(endless(), () => null);
    await expect.poll(statuses).toEqual(['OK', 'OK']);
  });
});

describe("a client's span", () => {
  const addressOf = () => ['server.address', 'server.port'].map((name) => spanOf(SpanKind.CLIENT).attributes[name]);

  async function callAt(endpointsOf) {
    const [server, closed] = [await startServer(), await startServer()];
    const ref = server.exportObject({ items() {} }, { name: 'thing', methods: { items: {} } });
    const ports = { open: server.port, closed: closed.port };
    await closed.close();
    const endpoints = endpointsOf(ports).map((port) => `wss://localhost:${port}/`);
    const stub = (await startClient('alice', { telemetry })).stub(RemoteRef.fromJSON({ ...ref.toJSON(), endpoints }));
    await stub.items().catch(() => undefined);
    return ports;
  }

  it('has the address that took the call', async () => {
    const { open } = await callAt(({ open, closed }) => [closed, open]);
    expect(addressOf()).toEqual(['localhost', open]);
  });

  it('has the address that could not be reached', async () => {
    const { closed } = await callAt(({ closed }) => [closed]);
    expect(addressOf()).toEqual(['localhost', closed]);
  });
});
