import type { Meter } from '@opentelemetry/api';
import type { Telemetry } from '../api/telemetry.js';
import type { Identity } from '../credentials/certificates/identity.js';
import { printable } from '../support/text.js';
import { bounded } from './bounded.js';

const MAX_REASONS = 200;

/** Counts refusals. The object and method are left out, since a refused peer can name any that it likes. */
export function refusalCounter(meter: Meter): Telemetry['audited'] {
  const known = bounded(MAX_REASONS);
  const refusals = meter.createCounter('securecall.server.refusals', {
    description: 'Connections, logins and calls that were refused',
    unit: '{refusal}',
  });
  return ({ decision, code, reason = '' }) => {
    // Only a few of the calls that overload turns away are audited. The queue's metrics count them all.
    if (decision === 'refused' && reason !== 'overloaded')
      refusals.add(1, { 'rpc.status_code': code, 'securecall.reason': known(reason) });
  };
}

/** Reports how long the certificates of open clients and servers have left. */
export function expiryGauge(meter: Meter): Telemetry['watchIdentity'] {
  // Several clients and servers may share an identity, and each stops watching the identity by itself.
  const watches = new Set<{ identity: Identity }>();
  const gauge = meter.createObservableGauge('securecall.certificate.time_to_expiry', {
    description: 'The time until a certificate, or one in its chain, expires',
    unit: 's',
  });
  gauge.addCallback((result) => {
    const soonest = new Map<string, number>();
    for (const { identity } of watches) {
      const name = nameOf(identity);
      const ends = identity.current.chain.map(({ validTo }) => Date.parse(validTo));
      soonest.set(name, Math.min(soonest.get(name) ?? Infinity, ...ends));
    }
    for (const [name, end] of soonest) result.observe((end - Date.now()) / 1000, { 'securecall.principal': name });
  });
  return (identity) => {
    const watch = { identity };
    watches.add(watch);
    return () => void watches.delete(watch);
  };
}

// The SPIFFE id comes first, since SPIFFE certificates often share one subject.
function nameOf({ principals }: Identity): string {
  return printable(principals.find((name) => name.startsWith('spiffe:')) ?? principals[0] ?? '');
}
