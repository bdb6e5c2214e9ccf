// In a browser, .ci/bundle.mjs puts this file in the place of token-matcher.ts. A page's only callers are the servers
// that call its callbacks. They show no token, so no `{ issuer, claims }` entry can match.
import { isRecord } from '../support/options.js';
import type * as original from './token-matcher.js';
import { checkTokenRuleForm } from './token-rule.js';

export const tokenMatcher: typeof original.tokenMatcher = (entries, where) => {
  // An object of another form may be a misspelt pattern, which `deny` must not pass over in silence.
  for (const entry of entries.filter(isRecord)) checkTokenRuleForm(entry, where);
  return () => false;
};

export const claimsLacking: typeof original.claimsLacking = () => () => [];
