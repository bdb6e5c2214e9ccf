import type { RemoteError } from '../../errors.js';
import { errorOf, type Refusal } from '../../wire/failure.js';

export const LOGIN_MOVED: Refusal = {
  code: 'CONNECTION_LOST',
  reason: 'login-moved',
  message: 'the connection takes no more logins, since the server has refused too many in a row',
};

interface Turn {
  resolve(): void;
  reject(error: RemoteError): void;
}

/**
 * Keeps a connection without a certificate short of the server's `maxFailedLogins`, at which the calls of all its
 * users would be lost. Each unanswered login counts as refused. The last place is kept for the renewals of streams.
 */
export class RefusalAllowance {
  #refusedInARow = 0;
  #unanswered = 0;
  readonly #renewals = new Set<Turn>();
  readonly #newLogins = new Set<Turn>();

  /** `spent` is called when new logins need another connection. */
  constructor(
    private readonly maxFailedLogins: number,
    private readonly spent: () => void,
  ) {}

  /** Resolves when a login may be sent. The caller must then report to `answered`. */
  turn(renewing: boolean): Promise<void> {
    return new Promise((resolve, reject) => {
      (renewing ? this.#renewals : this.#newLogins).add({ resolve, reject });
      this.#advance();
    });
  }

  /** `'uncounted'` means that the server counts the answer neither for nor against the connection. */
  answered(outcome: 'accepted' | 'refused' | 'uncounted'): void {
    this.#unanswered--;
    if (outcome !== 'uncounted') this.#refusedInARow = outcome === 'refused' ? this.#refusedInARow + 1 : 0;
    this.#advance();
  }

  #advance(): void {
    this.#admit(this.#renewals, this.maxFailedLogins - 1);
    this.#admit(this.#newLogins, this.maxFailedLogins - 2);
  }

  #admit(turns: Set<Turn>, places: number): void {
    for (const turn of turns) {
      const hasPlace = this.#refusedInARow + this.#unanswered < Math.max(places, 1);
      if (!hasPlace && this.#unanswered > 0) return;
      turns.delete(turn);
      if (hasPlace) {
        this.#unanswered++;
        turn.resolve();
      } else {
        this.spent();
        turn.reject(errorOf(LOGIN_MOVED));
      }
    }
  }
}
