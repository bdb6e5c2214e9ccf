import type { TokenHolder } from '../../access/outbound.js';
import { readToken, type TokenFacts } from '../../credentials/tokens/token-text.js';
import { messageOf, RemoteError } from '../../errors.js';
import { backoffMs } from '../../support/backoff.js';
import { invalidArgument } from '../../support/options.js';
import { printable } from '../../support/text.js';
import { withinTime } from '../../support/within-time.js';
import type { BaseClientOptions, Settings } from '../options.js';

// A token goes stale sooner than its login is renewed, so that the renewal finds a new token.
const FRESH_FRACTION = 0.6;
const MIN_FETCH_GAP_MS = 100;
const MAX_FETCH_GAP_MS = 5000;
const SOURCE_TIMEOUT_MS = 10_000;

/**
 * Holds the token of a client or a stub. The cache asks the source again before expiry, and keeps the old token while
 * the source fails.
 */
export class TokenCache implements TokenHolder {
  readonly isFixed = false;
  readonly #source: () => string | Promise<string>;
  #current: TokenFacts | undefined;
  #problem: RemoteError | undefined;
  #refused = false;
  /** How many tokens in a row were refused before they fell due. */
  #refusals = 0;
  #staleAt = 0;
  #fetchedAt = -Infinity;
  /** The thumbprints of the client's certificates when the source was last asked. */
  #fetchedWith = '';
  #failures = 0;
  #fetching: Promise<void> | undefined;

  /** `changed` is called when the token starts to offer something else: another subject, or another binding. */
  constructor(
    token: NonNullable<BaseClientOptions['token']>,
    private readonly settings: Settings,
    private readonly changed: () => void,
  ) {
    if (typeof token !== 'string' && typeof token !== 'function') {
      throw invalidArgument('createClient: token must be a JWT, or a function that gives one');
    }
    this.#source = typeof token === 'string' ? () => token : token;
  }

  async get(freshest = false): Promise<TokenFacts> {
    const { clock } = this.settings;
    if (clock.elapsed() >= this.#staleAt) this.#fetching ??= this.settings.detached(() => this.#fetch());
    const serves = this.#current && !this.#refused && clock.now() < this.#current.expiresAt;
    if (freshest || !serves) await this.#fetching;
    while (this.#isForOldCertificate()) await (this.#fetching ??= this.settings.detached(() => this.#fetch()));
    // An expired token is still sent unless there is a better explanation: the server's clock decides.
    if (this.#current && (!this.#problem || clock.now() < this.#current.expiresAt)) return this.#current;
    throw this.#problem!;
  }

  /**
   * A server has refused the token, so the source is asked at once, and then ever more slowly if that does not help.
   */
  refused(): void {
    if (this.#refused) return;
    this.#refused = true;
    const gapMs = this.#refusals === 0 ? 0 : backoffMs(this.#refusals, MIN_FETCH_GAP_MS, MAX_FETCH_GAP_MS);
    this.#refusals++;
    if (this.#failures === 0) this.#staleAt = Math.min(this.#staleAt, this.#fetchedAt + gapMs);
  }

  #isForOldCertificate(): boolean {
    const bound = this.#current?.thumbprint;
    if (bound === undefined) return false;
    const held = this.#thumbprints();
    return !held.includes(bound) && held.join() !== this.#fetchedWith;
  }

  #thumbprints(): string[] {
    return this.settings.platform.identities().map(({ thumbprint }) => thumbprint);
  }

  async #fetch(): Promise<void> {
    const { clock, logger } = this.settings;
    const held = this.#thumbprints().join();
    try {
      const text = await withinTime(this.#source, SOURCE_TIMEOUT_MS, clock, true);
      const token = readToken(text, this.settings.numericSubject);
      const old = this.#current;
      this.#current = token;
      this.#problem = undefined;
      this.#failures = 0;
      this.#staleAt = clock.elapsed() + Math.max((token.expiresAt - clock.now()) * FRESH_FRACTION, MIN_FETCH_GAP_MS);
      if (old && (old.principal !== token.principal || old.thumbprint !== token.thumbprint)) this.changed();
    } catch (error) {
      const message = `the token source failed: ${printable(messageOf(error))}`;
      const { code = 'UNAVAILABLE', reason = 'token-source' } = error instanceof RemoteError ? error : {};
      this.#problem = new RemoteError(code, message, { reason, cause: error });
      this.#staleAt = clock.elapsed() + backoffMs(++this.#failures, MIN_FETCH_GAP_MS, MAX_FETCH_GAP_MS);
      logger.warn({ error: message }, 'could not get a token');
    } finally {
      if (!this.#refused) this.#refusals = 0;
      this.#refused = false;
      this.#fetchedAt = clock.elapsed();
      this.#fetchedWith = held;
      this.#fetching = undefined;
    }
  }
}
