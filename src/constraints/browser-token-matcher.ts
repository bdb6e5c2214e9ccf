// In a browser, .ci/bundle.mjs puts this file in the place of token-matcher.ts. A page's only callers are the servers
// that call its callbacks. They show no token, so no `{ issuer, claims }` entry can match.
import { checkOptions, isRecord } from '../support/options.js';
import type * as original from './token-matcher.js';

export const tokenMatcher: typeof original.tokenMatcher = (entries, where) => {
  // An object with other keys may be a misspelt pattern, which `deny` must not pass over in silence.
  for (const entry of entries.filter(isRecord)) checkOptions(entry, ['issuer', 'claims'], where);
  return () => false;
};

export const claimsLacking: typeof original.claimsLacking = () => () => [];
