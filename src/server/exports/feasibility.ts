import { alternativesOf } from '../../constraints/constraint.js';
import { PRINCIPAL_TYPES, principalType } from '../../constraints/principal.js';
import type { Sourced } from '../../constraints/sourced.js';
import { RemoteError } from '../../errors.js';
import { negotiate } from '../../negotiation/negotiate.js';
import type { Offer } from '../../negotiation/offer.js';
import { unmetRequirement } from '../../negotiation/requirements.js';

/** What one endpoint of a server can do. */
export interface Capability {
  readonly label: string;
  readonly server: Offer['server'];
  readonly secure: boolean;
  readonly postQuantum: boolean;
  readonly takesCertificates: boolean;
  readonly takesTokens: boolean;
  readonly exchangesTokens: boolean;
}

const UPPER_BOUNDS = ['ClientMaxPrincipal', 'ClientMaxPrincipalType'];

/** Throws `UNSUPPORTED_CONSTRAINT` if no caller at all could meet these requirements. In doubt, nothing is thrown. */
export function checkServable(
  what: string,
  all: readonly Sourced[],
  capabilities: readonly Capability[],
  now: number,
): void {
  const isUpperBound = ({ constraint }: Sourced): boolean => UPPER_BOUNDS.includes(alternativesOf(constraint)[0]!.type);
  const require = all.filter((each) => !isUpperBound(each) || alternativesOf(each.constraint).length === 1);
  const upperBounds = require.filter(isUpperBound);
  // The certificate most likely to pass has every name that the upper bounds allow.
  const names = candidateNames(require).filter((name) => {
    const offer = { client: [name], server: [], integrity: true, confidentiality: true };
    return !unmetRequirement(upperBounds, offer, now, 0);
  });
  const certificate = names.filter((name) => principalType(name) !== 'jwt');
  const tokens = names.filter((name) => principalType(name) === 'jwt');
  const delegation = { notBefore: 0, notAfter: Number.MAX_SAFE_INTEGER };

  const endpoints = capabilities.map((capability) => {
    const { label, server, secure, postQuantum, takesCertificates, takesTokens, exchangesTokens } = capability;
    const offersAs = (client: string[], delegates: boolean, delegationScopes?: []): Offer[] => {
      const offer = { label, client, server, integrity: secure, confidentiality: secure, postQuantum };
      return delegates ? [offer, { ...offer, delegation, delegationScopes }] : [offer];
    };
    return [
      ...offersAs([], false),
      ...(takesCertificates ? offersAs(certificate.length > 0 ? certificate : [placeholder('x500')], true) : []),
      ...(takesTokens ? [...tokens, placeholder('jwt')].flatMap((name) => offersAs([name], exchangesTokens, [])) : []),
    ];
  });
  try {
    negotiate({ require, endpoints, now });
  } catch (error) {
    const authenticates = capabilities.some(({ takesCertificates, takesTokens }) => takesCertificates || takesTokens);
    const remedy = authenticates
      ? ''
      : "; this server authenticates nobody: give it `trust` or `jwt`, or allow 'anyone'";
    const message = `no endpoint of this server could serve ${what}: ${(error as Error).message}${remedy}`;
    throw new RemoteError('UNSUPPORTED_CONSTRAINT', message, { reason: 'export-unservable' });
  }
}

const EVERY_CREDENTIAL = { label: '', postQuantum: false, takesTokens: true, exchangesTokens: true };
const EVERY_CAPABILITY: Capability[] = [
  { ...EVERY_CREDENTIAL, server: 'any', secure: true, takesCertificates: true },
  { ...EVERY_CREDENTIAL, server: 'any', secure: true, postQuantum: true, takesCertificates: true },
  { ...EVERY_CREDENTIAL, server: [], secure: false, takesCertificates: false },
];

/** Whether some caller could meet these requirements at some server. In doubt, the answer is yes. */
export function couldBeMet(require: readonly Sourced[], now: number): boolean {
  try {
    checkServable('', require, EVERY_CAPABILITY, now);
    return true;
  } catch {
    return false;
  }
}

function candidateNames(require: readonly Sourced[]): string[] {
  const mentioned = require
    .flatMap(({ constraint }) => alternativesOf(constraint))
    .flatMap(({ type, value }) => (type === 'ClientMinPrincipal' || type === 'ClientMaxPrincipal' ? value : []));
  return [...new Set([...mentioned, ...PRINCIPAL_TYPES.map(placeholder)])];
}

function placeholder(type: string): string {
  return `${type}:(anyone)`;
}
