import { principalMatcher } from '../constraints/principal.js';
import type { Logger } from '../support/logger.js';
import { invalidArgument } from '../support/options.js';
import { warnOfProtection } from '../support/warning.js';

/**
 * Where a reference that a caller sends may lead: nowhere, to any server, or to a server that proves a principal
 * which matches one of these patterns. The receiver calls such a reference in its own name.
 */
export type References = 'none' | 'any' | readonly string[];

export type ReferenceRule =
  | { readonly kind: 'none' | 'any' }
  | { readonly kind: 'listed'; readonly matches: (principals: readonly string[]) => boolean }
  /** The reference may lead to any server, but only because the `references` option was left out. */
  | { readonly kind: 'unstated'; readonly warn: () => void };

export function referenceRule(option: References | undefined, otherwise: ReferenceRule, where: string): ReferenceRule {
  if (option === undefined) return otherwise;
  if (option === 'none' || option === 'any') return { kind: option };
  if (Array.isArray(option)) return { kind: 'listed', matches: principalMatcher(option, `${where}: references`) };
  throw invalidArgument(`${where}: references must be 'none', 'any' or a list of principal patterns`);
}

export function unstatedReferences(logger: Logger): ReferenceRule {
  let warned = false;
  const warn = (): void => {
    if (warned) return;
    warned = true;
    const remedy = "set `references` to 'none', to the servers that such a reference may lead to, or to 'any'";
    warnOfProtection(logger, {}, `this server is calling, in its own name, a reference that a caller sent; ${remedy}`);
  };
  return { kind: 'unstated', warn };
}
