// This file turns a token into a login. The client's own token has a login for each subject, and a stub's token has a
// login for each text.
import type { TokenCredential } from '../../access/outbound.js';
import type { TokenFacts } from '../../credentials/tokens/token-text.js';
import { RemoteError } from '../../errors.js';
import type { ClientLoginTable } from './login-table.js';
import type { ClientLogin, LoginHandle, LoginRequest, LoginSource } from './login.js';

/** A token as one plan would send it. */
export interface Presentation {
  readonly credential: TokenCredential;
  /** Whether the server may exchange the token. */
  readonly exchange: boolean;
  /** Runs before the token is sent, and throws to stop the sending. */
  readonly check: () => void;
}

export async function logInWithToken(table: ClientLoginTable, presentation: Presentation): Promise<LoginHandle> {
  const { credential } = presentation;
  const source = credential.via
    ? new UserLoginSource(table, presentation, (await currentToken(presentation, true)).token)
    : ownLoginSource(presentation);
  const login = await table.obtain(source);
  login.use(-1);
  const isRenewable = login.source instanceof UserLoginSource && !credential.holder.isFixed;
  return isRenewable ? login.source.lend(login, presentation) : login;
}

function ownLoginSource(presentation: Presentation): LoginSource {
  const { credential, exchange } = presentation;
  return {
    key: `token ${credential.principals[0]} ${exchange}`,
    prepare: async (renewing) => requestFor((await currentToken(presentation, renewing !== undefined)).token, exchange),
  };
}

/**
 * Makes the login that all the stubs with the same token text share. A stub's source is kept only while that stub's
 * calls rely on the login, since a source keeps the async context of a request.
 */
class UserLoginSource implements LoginSource {
  readonly key: string;
  readonly ended: (() => void) | undefined;
  readonly #exchange: boolean;
  #token: string;
  #checkFirst: (() => void) | undefined;
  /** The stubs with a source whose calls rely on the login, and the number of those calls. */
  #borrowers: Map<Presentation, number> | undefined;

  constructor(
    private readonly table: ClientLoginTable,
    { credential, exchange, check }: Presentation,
    token: string,
  ) {
    // A token that was given as text must end when it expires, so it shares no login with a token that a source renews.
    this.key = `${credential.holder.isFixed ? '' : 'source '}${exchange ? 'exchange ' : ''}${token}`;
    this.ended = credential.holder.loggedOut;
    this.#exchange = exchange;
    this.#token = token;
    this.#checkFirst = check;
  }

  async prepare(renewing: ClientLogin | undefined): Promise<LoginRequest> {
    this.#checkFirst?.();
    this.#checkFirst = undefined;
    const [next] = renewing ? await this.#nextTokens() : [];
    if (renewing && next && next.token !== this.#token) {
      // The new token is only for the running calls. More calls may have begun meanwhile, so the sources are asked
      // again.
      renewing.retire();
      const [earliest, ...later] = await this.#nextTokens();
      // The server judges every token, so that the calls of a forged or revoked token cannot go on under another.
      for (const { token, borrower } of later) {
        if (token !== earliest!.token)
          (await this.table.obtain(new UserLoginSource(this.table, borrower, token))).use(-1);
      }
      this.#token = earliest?.token ?? this.#token;
    }
    return requestFor(this.#token, this.#exchange);
  }

  lend(login: ClientLogin, borrower: Presentation): LoginHandle {
    const borrowers = (this.#borrowers ??= new Map<Presentation, number>());
    return {
      id: login.id,
      get open() {
        return login.open;
      },
      use(change) {
        const calls = (borrowers.get(borrower) ?? 0) + change;
        if (calls === 0) borrowers.delete(borrower);
        else borrowers.set(borrower, calls);
        login.use(change);
      },
      refused: () => login.refused(),
    };
  }

  /** Every source must still give a token. The first to expire comes first, so that no call outlasts its own. */
  async #nextTokens(): Promise<(TokenFacts & { borrower: Presentation })[]> {
    const ask = async (borrower: Presentation) => ({ ...(await currentToken(borrower, true)), borrower });
    const tokens = await Promise.all([...(this.#borrowers?.keys() ?? [])].map(ask));
    return tokens.sort((a, b) => a.expiresAt - b.expiresAt);
  }
}

async function currentToken({ credential, check }: Presentation, freshest: boolean): Promise<TokenFacts> {
  const token = await credential.holder.get(freshest);
  if (token.principal !== credential.principals[0] || token.thumbprint !== credential.token.thumbprint) {
    const message = 'the token now names another subject, or is bound to another certificate';
    throw new RemoteError('UNAUTHENTICATED', message, { reason: 'token-changed' });
  }
  check();
  return token;
}

function requestFor(token: string, exchange: boolean): LoginRequest {
  return { fields: exchange ? { token, exchange } : { token } };
}
