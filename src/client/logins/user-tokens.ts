import type { TokenHolder } from '../../access/outbound.js';
import { MAX_TOKEN_LENGTH } from '../../credentials/tokens/refusal.js';
import { readToken, type TokenFacts } from '../../credentials/tokens/token-text.js';
import type { TokenOption } from '../../references/stub-state.js';
import type { Settings } from '../options.js';
import { TokenCache } from './token-cache.js';

const MAX_CHARACTERS = 16 * 1024 * 1024;
const MIN_WEIGHT = 1024;
// An unused token is forgotten after this long, since no plan lasts longer.
const IDLE_MS = 60_000;

class FixedToken implements TokenHolder {
  readonly isFixed = true;
  /** Both times are on the clock's `elapsed` scale. */
  listedAt = 0;
  usedAt = 0;
  #facts: Promise<TokenFacts> | undefined;

  constructor(
    readonly text: string,
    private readonly settings: Settings,
    readonly loggedOut: () => void,
  ) {}

  get(): Promise<TokenFacts> {
    return (this.#facts ??= new Promise((resolve) => resolve(readToken(this.text, this.settings.numericSubject))));
  }

  refused(): void {}
}

/** The tokens that a client's stubs were given. Stubs with the same holder share plans, which go when the holder goes. */
export class UserTokens {
  /** The tokens, in the order of `listedAt`. */
  readonly #byText = new Map<string, FixedToken>();
  #characters = 0;

  /** `changed` is called when a source gives a token for another subject, or with another binding. */
  constructor(
    private readonly settings: Settings,
    private readonly changed: () => void,
  ) {}

  holderOf(token: TokenOption): TokenHolder {
    if (typeof token === 'string') return this.#fixed(token);
    // One function may give each request another user's token, so a source is never known by its identity.
    const context = this.settings.scopes.capture();
    return new TokenCache(() => context.run(token), this.settings, this.changed);
  }

  clear(): void {
    this.#byText.clear();
    this.#characters = 0;
  }

  #fixed(text: string): FixedToken {
    const now = this.settings.clock.elapsed();
    let token = this.#byText.get(text);
    if (!token) {
      token = new FixedToken(text, this.settings, this.#forget.bind(this, text));
      if (text.length > MAX_TOKEN_LENGTH) return token;
      this.#characters += weightOf(text);
      this.#makeRoom(now);
      this.#byText.set(text, token);
      token.listedAt = now;
    }
    token.usedAt = now;
    return token;
  }

  /**
   * Moves a token that was used since it was listed to the back. Doing so here spares each request a change to the
   * table.
   */
  #makeRoom(now: number): void {
    for (const token of this.#byText.values()) {
      if (this.#characters <= MAX_CHARACTERS && now - token.listedAt < IDLE_MS) return;
      if (token.usedAt <= token.listedAt || now - token.usedAt >= IDLE_MS) {
        this.#forget(token.text);
      } else {
        token.listedAt = now;
        this.#byText.delete(token.text);
        this.#byText.set(token.text, token);
      }
    }
  }

  #forget(text: string): void {
    if (this.#byText.delete(text)) this.#characters -= weightOf(text);
  }
}

function weightOf(text: string): number {
  return Math.max(text.length, MIN_WEIGHT);
}
