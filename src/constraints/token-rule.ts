// The entries of `allow` and `deny` that pick callers by their token.
import { checkOptions, invalidArgument } from '../support/options.js';
import { parseClaimRule, type ClaimRule } from './claims.js';
import { jwtPrincipal } from './principal.js';

/** Matches a caller whose token is from this issuer and has these claims. */
export interface TokenRule {
  /**
   * The exact `iss` of the tokens, in which `{tenantid}` stands for the id of any tenant. The issuer may be left out
   * only if the server accepts one issuer.
   */
  readonly issuer?: string;
  /** What the token's claims must hold. */
  readonly claims: ClaimRule;
}

/** An entry of `allow` or `deny`: a principal pattern, or a rule on the caller's token. */
export type CallerRule = string | TokenRule;

export const TENANT_PLACEHOLDER = /\{tenantid\}/i;

/** Checks a rule that a user wrote, and gives a copy. */
export function parseTokenRule(rule: unknown, where: string): TokenRule {
  checkTokenRuleForm(rule, where);
  const { issuer, claims } = rule;
  return { ...(issuer !== undefined && { issuer }), claims: parseClaimRule(claims, `${where}: claims`) };
}

/** Checks all of a rule but what is inside its `claims`. */
export function checkTokenRuleForm(rule: unknown, where: string): asserts rule is { issuer?: string; claims: unknown } {
  checkOptions(rule, ['issuer', 'claims'], where);
  const { issuer, claims } = rule as Record<string, unknown>;
  if (issuer !== undefined && (typeof issuer !== 'string' || !/^[^\s*]([^*]*[^\s*])?$/.test(issuer))) {
    throw invalidArgument(`${where}: issuer must be the exact "iss" of the tokens, such as "https://login.example"`);
  }
  if (claims === undefined) {
    throw invalidArgument(`${where}: claims is missing; for every token of an issuer, write "jwt:<issuer>#*"`);
  }
}

/** Makes the test of whether a principal is that of a token from a rule's issuer. */
export function issuerMatcher(issuer: string | undefined): (principal: string) => boolean {
  if (issuer === undefined) return (principal) => principal.startsWith('jwt:');
  const [head, ...rest] = jwtPrincipal(issuer, '')
    .split(TENANT_PLACEHOLDER)
    .map((text) => text.replace(/[$()*+.?[\\\]^{|}]/g, '\\$&'));
  const start = new RegExp(`^${head}${rest.length > 0 ? '(?<id>\\w[\\w.-]*)' : ''}${rest.join('\\k<id>')}`);
  return (principal) => start.test(principal);
}

export function patternsIn(rules: readonly CallerRule[]): string[] {
  return rules.filter((rule) => typeof rule === 'string');
}

export function tokenRulesIn(rules: readonly CallerRule[]): TokenRule[] {
  return rules.filter((rule) => typeof rule !== 'string');
}
