import { Identity } from '../credentials/certificates/identity.js';
import { Trust } from '../credentials/certificates/trust.js';
import type { Policy } from '../policy/index.js';
import { invalidArgument } from '../support/options.js';
import type { Telemetry } from './telemetry.js';

/** Options of both `createClient` and `createServer` in Node. */
export interface SharedOptions {
  /** A policy file, from `loadPolicy`, which can only tighten what the code says. Default: none. */
  policy?: Policy;
  /** From `openTelemetry()` in `securecall/opentelemetry`. Default: none. */
  telemetry?: Telemetry;
}

/** Checks that each option is what its loader gives. The usual mistake is a path, or a forgotten `await`. */
export function checkLoaded(
  options: SharedOptions & { trust?: unknown; shadowPolicy?: Policy },
  identities: readonly unknown[],
  where: string,
): void {
  const { trust, policy, shadowPolicy, telemetry } = options;
  const wrong = (name: string, maker: string): Error =>
    invalidArgument(`${where}: ${name} must be what ${maker} gives`);
  if (!identities.every((each) => each instanceof Identity)) throw wrong('identity', 'await loadIdentity(…)');
  if (trust !== undefined && !(trust instanceof Trust)) throw wrong('trust', 'await loadTrust(…)');
  for (const [name, given] of Object.entries({ policy, shadowPolicy })) {
    if (given === undefined || typeof given?.claim === 'function') continue;
    throw wrong(name, 'await loadPolicy(…)');
  }
  if (telemetry !== undefined && typeof telemetry?.watchIdentity !== 'function')
    throw wrong('telemetry', 'openTelemetry()');
}
