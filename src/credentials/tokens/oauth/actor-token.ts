import { RemoteError } from '../../../errors.js';
import { invalidArgument } from '../../../support/options.js';
import { withinTime } from '../../../support/within-time.js';
import type { IssuerHttpSettings } from '../http.js';
import { bareToken } from '../token-text.js';

/**
 * Checks the option `actorToken`, and gives what fetches the token. The token need not be a JWT, since only the issuer
 * reads it.
 */
export function actorTokenSource(option: unknown, http: IssuerHttpSettings, where: string): () => Promise<string> {
  if (typeof option !== 'function' && (typeof option !== 'string' || !bareToken(option))) {
    throw invalidArgument(`${where} must be a token, or a function that gives one`);
  }
  const source = typeof option === 'string' ? () => option : (option as () => unknown);
  return async () => {
    try {
      const given = await withinTime(source, http.timeoutMs, http.clock);
      const token = typeof given === 'string' ? bareToken(given) : '';
      if (!token) throw new Error('it gave no token');
      return token;
    } catch (cause) {
      // This message may reach the caller, so it leaves out the source's message, which could hold a secret.
      throw new RemoteError('UNAVAILABLE', 'The token exchange got no token from `actorToken`', {
        reason: 'token-source',
        cause,
      });
    }
  };
}
