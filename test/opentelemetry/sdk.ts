import { context, propagation, trace } from '@opentelemetry/api';
import { AggregationTemporality, InstrumentType, MeterProvider, MetricReader } from '@opentelemetry/sdk-metrics';
import { InMemorySpanExporter, NodeTracerProvider, SimpleSpanProcessor } from '@opentelemetry/sdk-trace-node';
import { openTelemetry } from 'securecall/opentelemetry';
import { afterAll, beforeEach, onTestFinished } from 'vitest';

const exporter = new InMemorySpanExporter();
const provider = new NodeTracerProvider({ spanProcessors: [new SimpleSpanProcessor(exporter)] });
provider.register();
beforeEach(() => exporter.reset());
afterAll(() => [context, propagation, trace].forEach((api) => api.disable()));

export const tracer = provider.getTracer('test');
export const spans = () => exporter.getFinishedSpans();

class OnDemandReader extends MetricReader {
  async onForceFlush() {}
  async onShutdown() {}
}

/** Telemetry with metrics of its own, and what gives the data points of one of them. */
export function measured() {
  // The SDK's own limit must not be what keeps a metric small.
  const reader = new OnDemandReader({ cardinalitySelector: () => Infinity, aggregationTemporalitySelector });
  const meterProvider = new MeterProvider({ readers: [reader] });
  onTestFinished(() => meterProvider.shutdown());
  const points = async (name: string) => {
    const { scopeMetrics } = (await reader.collect()).resourceMetrics;
    const all = scopeMetrics.flatMap(({ metrics }) => metrics);
    return all.find(({ descriptor }) => descriptor.name === name)?.dataPoints ?? [];
  };
  return { telemetry: openTelemetry({ meterProvider }), points };
}

// Under the cumulative kind, the SDK goes on reporting a gauge's last value after its source has gone.
function aggregationTemporalitySelector(type) {
  return type === InstrumentType.OBSERVABLE_GAUGE ? AggregationTemporality.DELTA : AggregationTemporality.CUMULATIVE;
}
