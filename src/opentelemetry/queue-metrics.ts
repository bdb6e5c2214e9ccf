import type { Meter } from '@opentelemetry/api';
import type { Telemetry } from '../api/telemetry.js';

const BOUNDARIES_S = [0.001, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 10, 30];

/** Reports how many calls wait to begin, how long each has waited, and how its wait has ended. */
export function queueMetrics(meter: Meter): Telemetry['queue'] {
  const length = meter.createUpDownCounter('securecall.server.queue.length', {
    description: 'Admitted calls that wait to begin',
    unit: '{call}',
  });
  const duration = meter.createHistogram('securecall.server.queue.duration', {
    description: 'The time that a call has waited to begin',
    unit: 's',
    advice: { explicitBucketBoundaries: BOUNDARIES_S },
  });
  return {
    entered: () => length.add(1),
    left(waitedMs, end) {
      length.add(-1);
      duration.record(waitedMs / 1000, { 'securecall.queue.end': end });
    },
  };
}
