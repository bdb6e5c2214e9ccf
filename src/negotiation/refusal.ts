// This file says why an offer, or a whole call, is not possible.
import { countedType } from '../constraints/constraint.js';
import { MAX_SCOPES } from '../constraints/delegation-scope.js';
import { describeSourced, type Sourced } from '../constraints/sourced.js';
import { RemoteError } from '../errors.js';
import type { Reason } from '../reasons.js';
import { quoted } from '../support/text.js';
import { isScope } from './grant-scopes.js';
import { describeClient, describeServer, traitsOf, type Offer } from './offer.js';
import { judge } from './requirements.js';
import { dependenciesOf } from './satisfaction.js';

// Each requirement that is named costs one pass over all the requirements.
const MAX_NAMED = 8;
const MAX_OFFERS_SHOWN = 3;

/** An offer, and why the caller has no permission for it, if so. */
export interface JudgedOffer {
  readonly offer: Offer;
  readonly forbidden: string | undefined;
}

/** Finds a set of requirements that no offer meets together, and from which no requirement can be left out. */
function findClash(requirements: readonly Sourced[], offers: readonly Offer[], now: number): Sourced[] {
  const clash: Sourced[] = [];
  let suspects = requirements;
  while (clash.length < MAX_NAMED) {
    // The requirement at which the last offer drops out is needed, and the requirements after it are not.
    const list = [...clash, ...suspects];
    const last = offers.reduce((most, offer) => Math.max(most, judge(list, offer, now).met), -1) - clash.length;
    const culprit = suspects[last];
    if (!culprit) break;
    clash.unshift(culprit);
    suspects = suspects.slice(0, last);
  }
  return clash;
}

function describeClash(clash: readonly Sourced[]): string {
  const names = clash.map(describeSourced).join(' together with ');
  return clash.length < MAX_NAMED ? names : `${names}, and perhaps more`;
}

/** Which requirements rule out an offer. */
export function whyUnmet(requirements: readonly Sourced[], offer: Offer, now: number): string {
  return `does not meet ${describeClash(findClash(requirements, [offer], now))}`;
}

export const POST_QUANTUM_NEEDS =
  'it needs TLS with the key exchange X25519MLKEM768, which Node 24 can insist on and Node 20 and browsers cannot';
const SCOPE_NEEDS = `a scope needs a caller with a certificate, because it travels in a signed grant and token exchange has none; a call can have at most ${MAX_SCOPES} scopes`;

const REMEDIES = new Map([
  ['PostQuantum.YES', `${POST_QUANTUM_NEEDS}; a server that requires it needs an endpoint with postQuantum: true`],
  ['ClientAuthentication.YES', 'give the client an identity or a token'],
  ['ClientAuthentication.YES,Delegation.YES', 'give the client a certificate and an AuthenticationPermission.delegate'],
]);

/** The error for a call that has no attempt. */
export function refusal(
  requirements: readonly Sourced[],
  candidates: readonly JudgedOffer[],
  now: number,
): RemoteError {
  const fail = (reason: Reason, message: string): RemoteError =>
    new RemoteError('UNSUPPORTED_CONSTRAINT', message, { reason });
  if (candidates.length === 0)
    return fail('no-offer', 'no endpoint offers a way to make the call; check the endpoints');

  const capable = candidates.find(({ offer }) => judge(requirements, offer, now).met === requirements.length);
  if (capable) {
    const permitted = candidates.filter(({ forbidden }) => forbidden === undefined).map(({ offer }) => offer);
    const need = permitted.length > 0 ? `; needed for ${describeClash(findClash(requirements, permitted, now))}` : '';
    return fail('not-permitted', `${capable.forbidden}${need}`);
  }

  const offers = candidates.map(({ offer }) => offer);
  const clash = findClash(requirements, offers, now);
  const opposite = clash.length === 1 && oppositeOf(clash[0]!, requirements);
  if (opposite) {
    return fail('requirements-clash', `requirements clash: ${describeClash([...clash, opposite])}; drop one of them`);
  }
  const demand = clash.map(({ constraint }) => constraint.toString()).sort();
  const remedy =
    (clash.some(isScope) ? SCOPE_NEEDS : tokenRemedy(demand, offers)) ??
    REMEDIES.get(demand.join()) ??
    `on offer: ${describeOffers(offers, clash)}`;
  return fail(
    clash.length > 1 ? 'requirements-clash' : 'requirement-unmet',
    `no offer meets ${describeClash(clash)}; ${remedy}`,
  );
}

/** A token delegates only by exchange, so its holder needs to hear of the issuer, and not of certificates. */
function tokenRemedy(demand: readonly string[], offers: readonly Offer[]): string | undefined {
  const tokens = offers.filter(({ client }) => client[0]?.startsWith('jwt:'));
  if (!demand.includes('Delegation.YES') || demand.includes('ClientAuthentication.NO')) return undefined;
  if (tokens.length === 0 || tokens.some(({ delegation }) => delegation)) return undefined;
  const issuer = tokens[0]!.client[0]!.slice('jwt:'.length).split('#')[0]!;
  return `the server cannot exchange this token from ${quoted(issuer)}: its \`jwt\` option must list exactly that issuer, with \`exchange\`, and the token must be the caller's own`;
}

/** Describes only the side of the offers that the requirements are about. */
function describeOffers(offers: readonly Offer[], clash: readonly Sourced[]): string {
  const concerns = (types: RegExp): boolean => clash.some(({ constraint }) => types.test(countedType(constraint)));
  const [client, server, traits] = [/^Client/, /^Server/, /^(Integrity|Confidentiality|PostQuantum|Delegation)/].map(
    concerns,
  );
  const describe = (offer: Offer): string =>
    [
      client && `as ${describeClient(offer)}`,
      server && `to ${describeServer(offer)}`,
      traits && traitsOf(offer).join(', '),
    ]
      .filter(Boolean)
      .join(' ');
  const distinct = [...new Set(offers.map(describe))];
  const more = distinct.length - MAX_OFFERS_SHOWN;
  return [...distinct.slice(0, MAX_OFFERS_SHOWN), ...(more > 0 ? [`${more} more`] : [])].join('; ');
}

// With both YES and NO required, another credential or endpoint would not help, so both are named.
function oppositeOf({ constraint }: Sourced, requirements: readonly Sourced[]): Sourced | undefined {
  if (typeof constraint.value !== 'boolean' || dependenciesOf(constraint).length > 0) return undefined;
  return requirements.find((other) => other.constraint.type === constraint.type && other.constraint !== constraint);
}
