import { alternativesOf, countedType } from '../constraints/constraint.js';
import { includesScope, MAX_SCOPES, type ScopedMethods } from '../constraints/delegation-scope.js';
import type { Sourced } from '../constraints/sourced.js';

export function isScope({ constraint }: Sourced): boolean {
  return countedType(constraint) === 'DelegationScope';
}

/**
 * The scopes of a grant that meets these constraints: the scopes that the grant `inherits`, and one more for each
 * constraint that is not met yet. Constraints past the limit stay unmet, so list the required constraints first and
 * judge the result.
 */
export function chooseScopes(wanted: readonly Sourced[], inherits: readonly ScopedMethods[] = []): ScopedMethods[] {
  const scopes = [...inherits];
  for (const { constraint } of wanted.filter(isScope)) {
    const alternatives = alternativesOf(constraint).map(({ value }) => value as ScopedMethods);
    if (scopes.length === inherits.length + MAX_SCOPES) break;
    if (!alternatives.some((scope) => includesScope(scopes, scope))) scopes.push(alternatives[0]!);
  }
  return scopes;
}
