import { context, propagation, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import {
  AuthenticationPermission,
  createRegistry,
  currentCall,
  Delegation,
  RemoteError,
  withOptions,
} from 'securecall';
import { openTelemetry } from 'securecall/opentelemetry';
import { describe, expect, it } from 'vitest';
import { rawClient } from '../support/raw-peer.js';
import { connect, failureOf, gate, id, startClient, startServer } from '../support/world.js';
import { spans, tracer } from './sdk.js';

const telemetry = openTelemetry();
const traced = (impl, exported = {}) => connect(impl, { exported, server: { telemetry }, client: { telemetry } });
const inSpan = (name, task) => tracer.startActiveSpan(name, (span) => task().finally(() => span.end()));
const spanOf = (name, kind) => spans().find((span) => span.name === name && span.kind === kind);
const activeTrace = () => trace.getActiveSpan()?.spanContext().traceId;

/** The span and its ancestors, the root first. */
function lineage(span): string[] {
  const parent = spans().find((each) => each.spanContext().spanId === span.parentSpanContext?.spanId);
  return [...(parent ? lineage(parent) : []), `${SpanKind[span.kind]} ${span.name}`];
}

describe('a trace', () => {
  it('follows a call through client, gateway and ledger', async () => {
    const ledgerServer = await startServer({ telemetry: openTelemetry() }, 'ledger');
    const post = () =>
      inSpan('write', async () => ({
        caller: currentCall().caller.principals,
        tenant: propagation.getActiveBaggage()?.getEntry('tenant')?.value,
      }));
    const ledgerRef = ledgerServer.exportObject(
      { post },
      { name: 'Ledger', methods: { post: {} }, actors: [id('gateway')] },
    );
    const ledger = (await startClient('gateway', { telemetry: openTelemetry() })).stub(ledgerRef);
    const gatewayServer = await startServer({ telemetry: openTelemetry() }, 'gateway');
    const gatewayRef = gatewayServer.exportObject(
      { pay: () => currentCall().asCaller(ledger).post() },
      { name: 'Gateway', methods: { pay: { require: [Delegation.YES] } } },
    );
    const permissions = [AuthenticationPermission.delegate({ as: [id('alice')], to: [id('gateway')] })];
    const gateway = (await startClient('alice', { telemetry, permissions })).stub(gatewayRef);

    const baggage = propagation.setBaggage(context.active(), propagation.createBaggage({ tenant: { value: 'eu' } }));
    const result = await context.with(baggage, () => inSpan('checkout', () => gateway.pay()));

    expect(result).toEqual({ caller: expect.arrayContaining([id('alice')]), tenant: 'eu' });
    expect(lineage(spanOf('write', SpanKind.INTERNAL))).toEqual([
      'INTERNAL checkout',
      'CLIENT Gateway/pay',
      'SERVER Gateway/pay',
      'CLIENT Ledger/post',
      'SERVER Ledger/post',
      'INTERNAL write',
    ]);
    expect(spans()).toHaveLength(6);
    expect(new Set(spans().map((span) => span.spanContext().traceId)).size).toBe(1);
    expect(spanOf('Ledger/post', SpanKind.SERVER).attributes).toEqual({
      'rpc.system.name': 'securecall',
      'rpc.method': 'Ledger/post',
      'rpc.status_code': 'OK',
      'network.peer.address': '127.0.0.1',
      'network.peer.port': expect.any(Number),
    });
  });

  it('stays apart from those of calls that share its frame', async () => {
    const { stub } = await traced({ trace: async () => (await null, activeTrace()) });
    const ask = () => inSpan('root', async () => [activeTrace(), await stub.trace()]);
    const pairs = await Promise.all(Array.from({ length: 20 }, ask));
    expect(pairs.filter(([sent, seen]) => sent !== seen)).toEqual([]);
    expect(new Set(pairs.flat()).size).toBe(20);
  });

  it("goes on in the body of a method's stream", async () => {
    const { stub } = await traced({
      async *traces() {
        yield activeTrace();
        yield activeTrace();
      },
    });
    await inSpan('root', async () => {
      const seen = [];
      for await (const item of stub.traces()) seen.push(item);
      expect(seen).toEqual([activeTrace(), activeTrace()]);
    });
  });

  it('does not take in work that outlives a call', async () => {
    const { stub, server, client, ref } = await traced({ ask: (callback) => callback() });
    const opener = await inSpan('first', async () => (await stub.ask(() => null), activeTrace()));
    expect(await stub.ask(activeTrace)).not.toBe(opener);

    await createRegistry(server, { writers: 'authenticated' });
    await inSpan('start', () => client.naming.publish(`//127.0.0.1:${server.port}/thing`, ref, { leaseMs: 400 }));
    await expect.poll(() => spanOf('registry/renew', SpanKind.CLIENT)).toBeDefined();
    expect(lineage(spanOf('registry/renew', SpanKind.CLIENT))).toEqual(['CLIENT registry/renew']);
  });

  it("begins anew when a caller's context is missing or garbled", async () => {
    const { server, ref } = await inSpan('start', () => traced({ trace: activeTrace }));
    const peer = await rawClient(server, { identity: 'alice' });
    for (const metadata of [undefined, { traceparent: '00-\n-x', tracestate: '=', baggage: '%%=%;;' }]) {
      expect((await peer.call(ref, 'trace', [], { metadata })).result).toMatch(/^[0-9a-f]{32}$/);
      expect(spans().at(-1).parentSpanContext).toBeUndefined();
    }
  });

  it('drops its baggage before it overfills the metadata of a call', async () => {
    const { stub } = await traced({ keys: () => Object.keys(currentCall().metadata) });
    const baggage = propagation.createBaggage({ big: { value: 'x'.repeat(3000) } });
    const full = withOptions(stub, { metadata: { note: 'x'.repeat(7000) } });
    const keys = await context.with(propagation.setBaggage(context.active(), baggage), () => full.keys());
    expect(keys).toEqual(['note', 'traceparent']);
  });
});

describe("a call's spans", () => {
  const statuses = (name) =>
    [SpanKind.CLIENT, SpanKind.SERVER].map((kind) => spanOf(name, kind)?.attributes['rpc.status_code']);

  it('say why it was refused at the client, and the server makes none', async () => {
    const { stub } = await traced({ secret() {} }, { allow: [id('nobody')] });
    await failureOf(stub.secret());
    expect(spans()).toHaveLength(1);
    expect(spans()[0].status.code).toBe(SpanStatusCode.ERROR);
    expect(spans()[0].attributes).toMatchObject({
      'error.type': 'ACCESS_DENIED',
      'securecall.reason': 'not-allowed',
      'securecall.outcome': 'not-run',
    });
  });

  it("hold nothing of the arguments, or of an application's error", async () => {
    const fail = (secret) => Promise.reject(Object.assign(new Error(secret), { name: secret, code: secret }));
    const { stub } = await traced({ fail });
    expect((await failureOf(stub.fail('hunter2'))).message).toBe('hunter2');
    expect(statuses('thing/fail')).toEqual(['APPLICATION_ERROR', 'APPLICATION_ERROR']);
    const recorded = spans().map(({ attributes, events, status }) => [attributes, events, status]);
    expect(JSON.stringify(recorded)).not.toContain('hunter2');
  });

  it("take no code of an application's making, and only printable text as a reason", async () => {
    const fail = () =>
      Promise.reject(Object.assign(new RemoteError('INTERNAL', ''), { code: 'hunter2', reason: 'a\nb' }));
    await failureOf((await traced({ fail })).stub.fail());
    expect(spanOf('thing/fail', SpanKind.SERVER).attributes).toMatchObject({
      'rpc.status_code': 'APPLICATION_ERROR',
      'securecall.reason': 'a\\u{a}b',
    });
  });

  it('agree that a failure further on is not their own', async () => {
    const inner = await connect({ secret() {} }, { exported: { allow: [id('nobody')] } });
    const { stub } = await traced({ relay: () => inner.stub.secret() });
    await failureOf(stub.relay());
    expect(statuses('thing/relay')).toEqual(['DOWNSTREAM_FAILED', 'DOWNSTREAM_FAILED']);
  });

  it('agree that it was cancelled, although the method returned', async () => {
    const started = gate();
    const wait = () => new Promise((resolve) => started.open((currentCall().signal.onabort = () => resolve(1))));
    const { stub } = await traced({ wait });
    const controller = new AbortController();
    const failed = failureOf(withOptions(stub, { signal: controller.signal }).wait());
    await started.opened;
    controller.abort();
    await failed;
    await expect.poll(() => statuses('thing/wait')).toEqual(['CANCELLED', 'CANCELLED']);
  });
});

it('sends and records nothing without the option, even where an SDK is running', async () => {
  const { stub } = await connect({ metadata: () => ({ ...currentCall().metadata }) });
  expect(await inSpan('root', () => stub.metadata())).toEqual({});
  expect(spans().map(({ name }) => name)).toEqual(['root']);
});

it('refuses options that are not providers, and telemetry that was not made', async () => {
  expect(() => openTelemetry({ tracerProvider: tracer })).toThrow(/must be a TracerProvider/);
  expect(() => openTelemetry({ tracer })).toThrow(/unknown option "tracer"/);
  expect((await failureOf(startServer({ telemetry: openTelemetry }))).message).toMatch(/what openTelemetry\(\) gives/);
});
