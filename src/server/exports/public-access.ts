// This file finds methods that ask for authentication, and yet admit anyone in the world through a public issuer.
import { alternativesOf } from '../../constraints/constraint.js';
import { jwtPrincipal } from '../../constraints/principal.js';
import { unmetRequirement } from '../../negotiation/requirements.js';
import { callerOf } from '../../access/allow.js';
import type { ExportedObject } from '../../exports/exported-object.js';
import type { Rules } from '../../access/rules.js';
import type { Logger } from '../../support/logger.js';
import { warnOfProtection } from '../../support/warning.js';

const MAX_WARNINGS = 1024;

/**
 * Whether a subject of this issuer that no rule names could call. An `allow` function is assumed to keep such a
 * stranger out.
 */
export function admitsAnySubject({ allow, deny, constraints }: Rules, issuer: string, now: number): boolean {
  // A method that allows 'anyone' is open on purpose.
  if (allow.every(({ rule }) => rule === 'anyone')) return false;
  const stranger = callerOf([jwtPrincipal(issuer, '(anyone)')], { iss: issuer });
  if (!allow.every(({ rule, permits }) => typeof rule !== 'function' && permits(stranger))) return false;
  if (deny.some(({ matches }) => matches(stranger))) return false;
  const onCaller = constraints.require.filter(({ constraint }) =>
    alternativesOf(constraint).every(({ type }) => type.startsWith('Client')),
  );
  const offer = { client: stranger.principals, server: [], integrity: true, confidentiality: true };
  return !unmetRequirement(onCaller, offer, now, 0);
}

/** Warns once for each name of an export and each issuer. */
export class PublicAccessWarnings {
  readonly #given = new Set<string>();

  constructor(
    private readonly issuers: readonly string[],
    private readonly logger: Logger,
  ) {}

  review(object: ExportedObject, now: number): void {
    for (const issuer of this.issuers) {
      const key = `${issuer} ${object.name}`;
      if (this.#given.has(key) || this.#given.size === MAX_WARNINGS) continue;
      const open = [...object.methods.values()].filter(({ rules }) => admitsAnySubject(rules, issuer, now));
      if (open.length === 0) continue;
      this.#given.add(key);
      warnOfProtection(
        this.logger,
        { object: object.name, methods: open.map(({ name }) => name), issuer },
        `anyone can get a token from ${issuer} and call these methods; give its jwt entry \`claims\`, or narrow \`allow\``,
      );
    }
  }
}
