import type { TokenHolder } from '../../access/outbound.js';
import { readToken, type TokenFacts } from '../../credentials/tokens/token-text.js';
import type { TokenOption } from '../../references/stub-state.js';
import type { Settings } from '../options.js';
import { TokenCache } from './token-cache.js';

const MAX_CHARACTERS = 16 * 1024 * 1024;
const MIN_WEIGHT = 1024;

class FixedToken implements TokenHolder {
  readonly isFixed = true;
  #facts: Promise<TokenFacts> | undefined;

  constructor(
    readonly text: string,
    private readonly settings: Settings,
  ) {}

  get(): Promise<TokenFacts> {
    return (this.#facts ??= new Promise((resolve) => resolve(readToken(this.text, this.settings.numericSubject))));
  }

  refused(): void {}
}

/** The tokens that a client's stubs were given. Stubs with the same holder share their plans. */
export class UserTokens {
  /** The least recently used first. */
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
    const known = this.#byText.get(text);
    if (known) this.#byText.delete(known.text);
    else this.#makeRoomFor(text);
    const token = known ?? new FixedToken(text, this.settings);
    this.#byText.set(token.text, token);
    return token;
  }

  #makeRoomFor(text: string): void {
    this.#characters += Math.max(text.length, MIN_WEIGHT);
    for (const oldest of this.#byText.keys()) {
      if (this.#characters <= MAX_CHARACTERS) return;
      this.#byText.delete(oldest);
      this.#characters -= Math.max(oldest.length, MIN_WEIGHT);
    }
  }
}
