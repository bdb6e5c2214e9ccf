import { context, metrics, ROOT_CONTEXT, trace, type MeterProvider, type TracerProvider } from '@opentelemetry/api';
import type { Telemetry } from '../api/telemetry.js';
import { checkOptions, invalidArgument } from '../support/options.js';
import { clientInterceptor, serverInterceptor, traceHeaders } from './calls.js';
import { queueMetrics } from './queue-metrics.js';
import { expiryGauge, refusalCounter } from './security-metrics.js';

export type { Telemetry };

/** The options of {@link openTelemetry}. */
export interface OpenTelemetryOptions {
  /** Default: the global provider. */
  tracerProvider?: TracerProvider;
  /** Default: the global provider, which must be registered by now. */
  meterProvider?: MeterProvider;
}

const SCOPE = 'securecall';

/** Makes spans and metrics, for the `telemetry` option. One result can serve any number of clients and servers. */
export function openTelemetry(options: OpenTelemetryOptions = {}): Telemetry {
  checkOptions(options, ['tracerProvider', 'meterProvider'], 'openTelemetry');
  const { tracerProvider = trace, meterProvider = metrics } = options;
  if (typeof tracerProvider?.getTracer !== 'function' || typeof meterProvider?.getMeter !== 'function') {
    throw invalidArgument('openTelemetry: tracerProvider must be a TracerProvider, and meterProvider a MeterProvider');
  }
  const tracer = tracerProvider.getTracer(SCOPE);
  const meter = meterProvider.getMeter(SCOPE);
  return {
    aroundClientCall: clientInterceptor(tracer, meter),
    aroundServerCall: serverInterceptor(tracer, meter),
    audited: refusalCounter(meter),
    queue: queueMetrics(meter),
    traceHeaders,
    detached: (task) => context.with(ROOT_CONTEXT, task),
    watchIdentity: expiryGauge(meter),
  };
}
