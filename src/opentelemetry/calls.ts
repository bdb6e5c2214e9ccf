// Each call gets a span and a duration, named as in OpenTelemetry's semantic conventions for RPC.
import {
  context,
  propagation,
  ROOT_CONTEXT,
  SpanKind,
  trace,
  type Attributes,
  type Context,
  type Meter,
  type Tracer,
} from '@opentelemetry/api';
import type { ClientInterceptor } from '../client/options.js';
import { isMetadata } from '../references/stub-state.js';
import type { ServerInterceptor } from '../calls/current-call.js';
import { observers } from '../calls/observer.js';
import { printable } from '../support/text.js';
import { bounded, OTHER } from './bounded.js';
import { Measurement } from './measurement.js';

const SYSTEM = 'securecall';
const MAX_METHODS = 500;
/** Bounds the pairs of a method and a server's address. */
const MAX_PAIRS = 1000;
const BUCKETS_S = [0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.075, 0.1, 0.25, 0.5, 0.75, 1, 2.5, 5, 7.5, 10];

type Measure = (call: { object: string; method: string }, parent: Context, extra?: Attributes) => Measurement;

export function clientInterceptor(tracer: Tracer, meter: Meter): ClientInterceptor {
  const measure = measurer(tracer, meter, 'client');
  return async (call, next) => {
    const measurement = measure(call, context.active());
    try {
      propagation.inject(measurement.inside, call.metadata, { set: setIfItFits });
      return await context.with(measurement.inside, next);
    } catch (error) {
      measurement.threw(error);
      throw error;
    } finally {
      measurement.answered();
    }
  };
}

export function serverInterceptor(tracer: Tracer, meter: Meter): ServerInterceptor {
  const measure = measurer(tracer, meter, 'server');
  return async (call, next) => {
    // The parent is not the active context, which belongs to whoever opened the port.
    const measurement = measure(call, propagation.extract(ROOT_CONTEXT, call.metadata), peerAttributes(call.peer));
    // No error is caught here, since the call itself tells the measurement how it ended for its caller.
    try {
      return await context.with(measurement.inside, next);
    } finally {
      measurement.answered();
    }
  };
}

/**
 * A propagator's `fields()` will not do, since it lists the headers that are written, and B3 and Jaeger read more
 * headers.
 */
export function traceHeaders(headers: Readonly<Record<string, unknown>>): Set<string> {
  const read = new Set<string>();
  propagation.extract(ROOT_CONTEXT, headers, {
    keys: Object.keys,
    get(_, name) {
      read.add(name.toLowerCase());
      return headers[name.toLowerCase()] as string | undefined;
    },
  });
  return read;
}

function measurer(tracer: Tracer, meter: Meter, side: 'client' | 'server'): Measure {
  const kind = side === 'client' ? SpanKind.CLIENT : SpanKind.SERVER;
  // The names are bounded, since a client has its objects' names from references, which peers write.
  const recognized = bounded(MAX_METHODS);
  const recognizedPair = bounded(MAX_PAIRS);
  const duration = meter.createHistogram(`rpc.${side}.call.duration`, {
    description: `The duration of ${side === 'client' ? 'outgoing' : 'incoming'} calls`,
    unit: 's',
    advice: { explicitBucketBoundaries: BUCKETS_S },
  });
  return (call, parent, extra) => {
    const original = `${call.object}/${call.method}`;
    const method = recognized(original);
    const common = { 'rpc.system.name': SYSTEM, 'rpc.method': method };
    const attributes: Attributes = { ...common, ...extra };
    if (method === OTHER) attributes['rpc.method_original'] = printable(original, 512);
    const startedAt = performance.now();
    const span = tracer.startSpan(method === OTHER ? SYSTEM : method, { kind, attributes }, parent);
    const inside = trace.setSpan(parent, span);
    const measurement = new Measurement(span, inside, (ending, server) => {
      const isKept = server && recognizedPair([method, ...Object.values(server)].join(' ')) !== OTHER;
      const address = isKept ? server : server && { 'server.address': OTHER };
      duration.record((performance.now() - startedAt) / 1000, { ...common, ...address, ...ending }, inside);
    });
    observers.set(call, measurement);
    return measurement;
  };
}

/** Baggage that came from upstream must not make a call fail by overfilling its metadata. */
function setIfItFits(metadata: Record<string, string>, key: string, value: string): void {
  if (isMetadata({ ...metadata, [key]: value })) metadata[key] = value;
}

function peerAttributes(peer: string): Attributes | undefined {
  const [, address, port] = /^\[?(.*?)\]?:(\d+)$/.exec(peer) ?? [];
  return address === undefined ? undefined : { 'network.peer.address': address, 'network.peer.port': Number(port) };
}
