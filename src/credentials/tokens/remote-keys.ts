import type { CryptoKey, JSONWebKeySet, JWSHeaderParameters } from 'jose';
import { messageOf } from '../../errors.js';
import { backoffMs } from '../../support/backoff.js';
import type { Clock } from '../../support/clock.js';
import type { Logger } from '../../support/logger.js';
import { printable, quoted } from '../../support/text.js';
import { withinTime } from '../../support/within-time.js';
import type { EndpointLocator } from './discovery.js';
import { getJson, shown, type IssuerHttpSettings } from './http.js';
import { fixedKeys, isKeySet, type KeySource } from './keys.js';
import { issuerUnavailable, pauseAfter } from './refusal.js';
import type { Tenant } from './tenants.js';

const REFRESH_MS = 5 * 60_000;
const UNKNOWN_KEY_PAUSE_MS = 10_000;
const FIRST_BACKOFF_MS = 1000;
const LONGEST_BACKOFF_MS = 30_000;

/** Where the keys are published, or the program's own way to fetch them. */
export type KeyOrigin = EndpointLocator | (() => JSONWebKeySet | Promise<JSONWebKeySet>);

interface RemoteKeysOptions {
  issuer: string;
  origin: KeyOrigin;
  maxStaleMs: number;
  /** The signal in these settings ends the refreshing. */
  http: IssuerHttpSettings & { signal: AbortSignal };
  logger: Logger;
}

/** Keys that an issuer publishes: fetched on first use, then kept fresh in the background, one fetch at a time. */
export class RemoteKeys implements KeySource {
  readonly #options: RemoteKeysOptions;
  readonly #clock: Clock;
  #keys: KeySource | undefined;
  #usableUntil = -Infinity;
  #fetching: Promise<void> | undefined;
  #failures = 0;
  #backoffUntil = -Infinity;
  #pausedUntil = -Infinity;
  #cancelRefresh: (() => void) | undefined;

  constructor(options: RemoteKeysOptions) {
    this.#options = options;
    this.#clock = options.http.clock;
    options.http.signal.addEventListener('abort', () => this.#cancelRefresh?.());
  }

  async keysFor(header: JWSHeaderParameters, tenant: Tenant | undefined): Promise<readonly CryptoKey[]> {
    const held = this.#usable();
    const known = (await held?.keysFor(header, tenant)) ?? [];
    if (known.length > 0) return known;

    const now = this.#clock.elapsed();
    const mayFetch = this.#usable() === held && now >= this.#backoffUntil && (!held || now >= this.#pausedUntil);
    const pausing = held && mayFetch;
    if (pausing) this.#pausedUntil = now + UNKNOWN_KEY_PAUSE_MS;
    await (mayFetch ? this.#refresh() : this.#fetching);

    const current = this.#usable();
    const found = (await current?.keysFor(header, tenant)) ?? [];
    // A real rotation lifts the pause. Made-up key ids get only one fetch in each pause.
    if (found.length > 0 && pausing) this.#pausedUntil = -Infinity;
    if (found.length > 0 || (current && this.#failures === 0)) return found;
    // Addresses and causes go only to the log, since the caller is not authenticated.
    throw issuerUnavailable(
      `The server cannot fetch the keys of ${quoted(this.#options.issuer)} to check the token; try again later`,
    );
  }

  #usable(): KeySource | undefined {
    return this.#clock.elapsed() < this.#usableUntil ? this.#keys : undefined;
  }

  #refresh(): Promise<void> {
    return (this.#fetching ??= this.#fetchAndSchedule().finally(() => (this.#fetching = undefined)));
  }

  async #fetchAndSchedule(): Promise<void> {
    const { issuer, origin, maxStaleMs, http, logger } = this.#options;
    if (http.signal.aborted) return;
    this.#cancelRefresh?.();
    try {
      this.#keys = await this.#fetch();
    } catch (error) {
      if (http.signal.aborted) return;
      if (typeof origin !== 'function') origin.forget();
      const backoff = backoffMs(++this.#failures, FIRST_BACKOFF_MS, LONGEST_BACKOFF_MS);
      const retryInMs = Math.ceil(Math.max(backoff, pauseAfter(error)));
      this.#backoffUntil = this.#clock.elapsed() + retryInMs;
      this.#schedule(retryInMs);
      const cause = printable(messageOf(error));
      const fields = { issuer, cause, retryInMs, usingOldKeys: this.#usable() !== undefined };
      logger.warn(fields, 'cannot fetch the keys of a token issuer');
      return;
    }
    const recovered = this.#failures > 0;
    this.#failures = 0;
    this.#backoffUntil = -Infinity;
    this.#usableUntil = this.#clock.elapsed() + REFRESH_MS + maxStaleMs;
    this.#schedule(REFRESH_MS);
    if (recovered) logger.info({ issuer }, 'the keys of a token issuer can be fetched again');
  }

  async #fetch(): Promise<KeySource> {
    const { origin, http } = this.#options;
    if (typeof origin === 'function') {
      const given = await withinTime(origin, http.timeoutMs, http.clock);
      if (isKeySet(given)) return fixedKeys(given);
      throw issuerUnavailable('The jwks function did not give a parsed key set of the form { keys: [...] }');
    }
    const { url } = await origin.locate();
    const jwks = await getJson(url, http);
    if (!isKeySet(jwks)) throw issuerUnavailable(`${shown(url)} did not answer with a key set; check the URL`);
    return fixedKeys(jwks);
  }

  #schedule(delayMs: number): void {
    if (this.#options.http.signal.aborted) return;
    // Only a logger that throws can make a refresh fail, and then there is nowhere left to report the failure.
    this.#cancelRefresh = this.#clock.after(delayMs, () => void this.#refresh().catch(() => undefined));
  }
}
