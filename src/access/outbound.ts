// Every decision about an outgoing call is made here: as whom the call goes, to whom, and under which constraints. This
// file is the twin of admission.ts. No input has an optional field, so code that leaves an answer out does not compile.
import { BaseConstraint, ClientAuthentication, alternativesOf } from '../constraints/constraint.js';
import { mostSpecific } from '../constraints/principal.js';
import { NO_CONSTRAINTS, unite, type ConstraintSet, type Sourced } from '../constraints/sourced.js';
import type { IdentityMaterial } from '../credentials/certificates/identity-material.js';
import type { Grant } from '../credentials/grants/grant.js';
import type { TokenFacts } from '../credentials/tokens/token-text.js';
import { RemoteError } from '../errors.js';
import { leadingName, type Offer } from '../negotiation/offer.js';
import { delegationPermission, permissionProblem, type AuthenticationPermission } from '../negotiation/permission.js';
import type { ClientRules } from '../negotiation/policy-source.js';
import { dependsOnTime, requiredServerPrincipals, requiredTypes } from '../negotiation/requirements.js';
import type { Clock } from '../support/clock.js';
import { invalidArgument } from '../support/options.js';
import { printable } from '../support/text.js';
import type { Endpoint } from '../transport/endpoint.js';
import type { Refusal } from '../wire/failure.js';
import type { Login } from './login.js';
import type { ReferenceRule } from './reference-rule.js';
import { distinct } from './rules.js';

/** Where a token comes from: the client's `token` option, or a stub's. */
export interface TokenHolder {
  /** Whether the token was given as text, and so can never be renewed. */
  readonly isFixed: boolean;
  /** With `freshest`, waits for a renewal that is due even though the old token would still serve. */
  get(freshest?: boolean): Promise<TokenFacts>;
  /** A server has refused the token. */
  refused(): void;
  /** Called when a login with the token has ended. The function must not keep the holder in memory. */
  readonly loggedOut?: () => void;
}

/** What binds every call of a stub. */
export interface Terms {
  /** As whom: with the client's own credentials, for a caller who has delegated, or with the stub's own token. */
  readonly as: 'self' | Login | TokenHolder;
  /** The audience for which the delegating caller's token is exchanged, if the stub overrides the server's options. */
  readonly audience: string | undefined;
  /** To whom: the `references` rule of each call through which the reference has come. */
  readonly to: readonly ReferenceRule[];
  /**
   * Whether a caller chose the object. If so, calls to the object carry none of the metadata that this server passes
   * on.
   */
  readonly isFromCaller: boolean;
  readonly constraints: ConstraintSet;
}

/** The terms of a reference that the program itself has chosen. */
export const OWN_TERMS: Terms = {
  as: 'self',
  audience: undefined,
  to: [],
  isFromCaller: false,
  constraints: NO_CONSTRAINTS,
};

/** A reference that a peer has sent: in an argument, a result or a stream item, of a method or of a callback. */
export interface Arrival {
  /**
   * Whether the reference is a callback, which is called over the connection that it came on and leads nowhere else.
   */
  readonly isCallback: boolean;
  /** Whether the peer is a client. */
  readonly isFromCaller: boolean;
  /** Whether the reference names the server that sent it. */
  readonly leadsToSender: boolean;
  /**
   * The terms of the stub through which the reference came, with those of the `constrained` blocks around that call.
   */
  readonly via: Terms;
  readonly rule: ReferenceRule;
}

/**
 * A reference keeps the terms of the stub that it came through, so no peer can shed them. Throws to refuse the
 * reference.
 */
export function termsOfArrival({ isCallback, isFromCaller, leadsToSender, via, rule }: Arrival): Terms {
  if (isCallback) return { ...OWN_TERMS, isFromCaller, constraints: via.constraints };
  if (rule.kind === 'none') {
    const message = 'this method accepts no reference to a remote object; the `references` option can allow one';
    throw new RemoteError('INVALID_ARGUMENT', message, { reason: 'reference-not-allowed' });
  }
  // Another server cannot prove the principals required of the sender, so it is checked by its host name instead.
  const require = via.constraints.require.filter((each) => leadsToSender || !namesServers([each]));
  const to = rule.kind === 'any' || via.to.includes(rule) ? via.to : [...via.to, rule];
  return { ...via, to, isFromCaller: isFromCaller || via.isFromCaller, constraints: { ...via.constraints, require } };
}

export function withMoreConstraints(terms: Terms, more: ConstraintSet): Terms {
  return { ...terms, constraints: unite(terms.constraints, more) };
}

/** Adds the constraints of the `constrained` blocks around a call, apart from those that a block has added before. */
export function withAmbient(terms: Terms, ambient: ConstraintSet): Terms {
  if (ambient === NO_CONSTRAINTS) return terms;
  const textOf = ({ source, constraint }: Sourced): string => JSON.stringify([source, constraint]);
  const added = (list: 'require' | 'prefer'): Sourced[] => {
    const known = new Set(terms.constraints[list].map(textOf));
    return ambient[list].filter((each) => known.size === 0 || !known.has(textOf(each)));
  };
  return withMoreConstraints(terms, { require: added('require'), prefer: added('prefer') });
}

/** Gives the terms of an object that the program has looked up by name, inside these `constrained` blocks. */
export function termsOfLookup(ambient: ConstraintSet): Terms {
  const via = withAmbient(OWN_TERMS, ambient);
  return termsOfArrival({ isCallback: false, isFromCaller: false, leadsToSender: false, via, rule: { kind: 'any' } });
}

export function termsAsCaller(terms: Terms, caller: Login, audience: string | undefined): Terms {
  if (tokenOf(terms)) throw invalidArgument('asCaller: this stub has a `token`, and so calls as its subject');
  const { leave } = caller.proof;
  // A grant has no audience.
  if (leave) return { ...terms, as: caller, audience: leave.grant ? undefined : audience };
  const remedy =
    caller.proof.cannotDelegate ??
    "require or prefer Delegation.YES, and give the caller's client a delegate permission";
  throw new RemoteError('ACCESS_DENIED', `the caller has not delegated; ${remedy}`, { reason: 'no-grant' });
}

export function termsWithToken(terms: Terms, token: TokenHolder): Terms {
  if (!delegatorOf(terms)) return { ...terms, as: token };
  throw invalidArgument("withOptions: a stub from asCaller calls in that caller's name, and takes no `token`");
}

/**
 * Gives the terms for reopening a stream. The credential may have been renewed, but the call must not fall back to
 * another party's credential.
 */
export function termsOfSamePrincipal(terms: Terms, { kind, principals }: Credential): Terms {
  if (kind === 'delegated') return terms;
  const same =
    kind === 'anonymous' ? [ClientAuthentication.NO] : [ClientAuthentication.YES, new SameClient(principals)];
  const require = same.map((constraint) => ({ constraint, source: 'the stream that is resumed' }));
  return withMoreConstraints(terms, { require, prefer: [] });
}

/** A `ClientMinPrincipal` of names that a credential gave. They are not checked, since a subject may be any text. */
class SameClient extends BaseConstraint<'ClientMinPrincipal', readonly string[]> {
  constructor(principals: readonly string[]) {
    super('ClientMinPrincipal', mostSpecific(principals));
  }
}

/** The caller in whose name a stub calls. */
function delegatorOf({ as }: Terms): Login | undefined {
  return as !== 'self' && 'proof' in as ? as : undefined;
}

/** The token that a stub was given. */
export function tokenOf({ as }: Terms): TokenHolder | undefined {
  return as === 'self' || 'proof' in as ? undefined : as;
}

export function mayLeadTo({ to }: Terms, server: readonly string[]): boolean {
  return to.every((rule) => rule.kind !== 'listed' || rule.matches(server));
}

/** Says why the caller in whose name a call is made has lapsed. A cached plan or login can outlast that caller. */
export function lapseOf(terms: Terms, clock: Clock): Refusal | undefined {
  return delegatorOf(terms)?.proof.lapse(clock.now());
}

/** What a client's options say about all its calls. */
export interface ClientPolicy {
  readonly constraints: ConstraintSet;
  readonly permissions: readonly AuthenticationPermission[];
  readonly allowPlaintext: boolean | 'with-tokens';
  /** The hosts that the program itself has named. */
  readonly namedHosts: ReadonlySet<string>;
  /** What the client's policy file adds at present. */
  readonly file: ClientRules;
}

/** All that binds one call. */
export interface Outbound {
  readonly policy: ClientPolicy;
  readonly terms: Terms;
  readonly constraints: ConstraintSet;
  /** Whether the server is checked by its principals in place of its host name. */
  readonly byPrincipal: boolean;
  /** Whether the server itself requires `PostQuantum.YES`, which the server can confirm only at some endpoints. */
  readonly serverRequiresPostQuantum: boolean;
}

/** `ambient` is from the `constrained` blocks around the call, and `hints` from the reference. */
export function outbound(policy: ClientPolicy, terms: Terms, ambient: ConstraintSet, hints: ConstraintSet): Outbound {
  for (const rule of terms.to) if (rule.kind === 'unstated' && terms.as === 'self') rule.warn();
  const own = unite(policy.constraints, policy.file, withAmbient(terms, ambient).constraints);
  const serverRequiresPostQuantum = requiredTypes(hints.require).has('PostQuantum');
  // A hint could name any server at all, so only what the client itself requires may replace the host name check.
  return {
    policy,
    terms,
    constraints: unite(distinct(hints), own),
    byPrincipal: namesServers(own.require),
    serverRequiresPostQuantum,
  };
}

/**
 * Drops `Delegation.YES` from a call that asks a service for its hints, since asking needs nobody's authority. The
 * constraints on who the two ends are stay.
 */
export function withoutDelegation(call: Outbound): Outbound {
  const others = (list: readonly Sourced[]): Sourced[] =>
    list.filter(({ constraint }) => !alternativesOf(constraint).some((each) => each.toJSON() === 'Delegation.YES'));
  return {
    ...call,
    constraints: { require: others(call.constraints.require), prefer: others(call.constraints.prefer) },
  };
}

function namesServers(require: readonly Sourced[]): boolean {
  return requiredServerPrincipals(require).length > 0;
}

const A_STRANGER = ['uri:securecall:any-other-server'];

/**
 * One way for the client to say who it is. A credential is kept apart from the offer, which users can see and print.
 */
export type Credential = {
  readonly principals: readonly string[];
  /** The certificate to show in the handshake. */
  readonly identity: IdentityMaterial | undefined;
} & (
  | { readonly kind: 'certificate' | 'anonymous' }
  | {
      readonly kind: 'token';
      readonly token: Pick<TokenFacts, 'issuer' | 'expiresAt' | 'thumbprint'>;
      readonly holder: TokenHolder;
      /** For a stub's token: the certificates through which it could go. The client's own token has no such list. */
      readonly via: readonly IdentityMaterial[] | undefined;
    }
  | { readonly kind: 'delegated'; readonly caller: Login }
);

export type TokenCredential = Extract<Credential, { kind: 'token' }>;

export const ANONYMOUS: Credential = { kind: 'anonymous', principals: [], identity: undefined };

/** The grant under which the credential acts for a caller. */
export function parentGrant(credential: Credential): Grant | undefined {
  return credential.kind === 'delegated' ? credential.caller.proof.leave?.grant : undefined;
}

/** What a client holds now. */
export interface Holdings {
  readonly identities: readonly IdentityMaterial[];
  /** The stub's token if it has one, and otherwise the client's. */
  readonly token: { readonly facts: TokenFacts; readonly holder: TokenHolder } | undefined;
  /** Whether this is the identity that a grant was given to. */
  readonly isDelegate: (grant: Grant, identity: IdentityMaterial) => boolean;
}

/** The credentials that a call may show, in the order in which it offers them. */
export function credentialsOf(terms: Terms, { identities, token, isDelegate }: Holdings): Credential[] {
  // A stub that calls in another's name never falls back to the client's own credentials, or to anonymity.
  if (tokenOf(terms)) return token ? tokenCredentials(token, identities, true) : [];
  const as = delegatorOf(terms);
  if (as) {
    const { leave, caller } = as.proof;
    const delegates = identities.filter((identity) => leave && (!leave.grant || isDelegate(leave.grant, identity)));
    if (delegates.length > 0) {
      return delegates.map((identity) => ({ kind: 'delegated', principals: caller.principals, identity, caller: as }));
    }
    const message = 'asCaller needs a client with the identity that the caller delegated to';
    throw new RemoteError('UNAUTHENTICATED', message, { reason: 'grant-wrong-delegate' });
  }
  return [
    ...identities.map((identity): Credential => ({ kind: 'certificate', principals: identity.principals, identity })),
    ...(token ? tokenCredentials(token, identities, false) : []),
    ANONYMOUS,
  ];
}

function tokenCredentials(
  { facts: { principal, issuer, expiresAt, thumbprint }, holder }: NonNullable<Holdings['token']>,
  identities: readonly IdentityMaterial[],
  isStubs: boolean,
): Credential[] {
  const bound = identities.find((each) => each.thumbprint === thumbprint);
  const via = isStubs ? (bound ? [bound] : identities) : undefined;
  const common = {
    kind: 'token',
    principals: [principal],
    token: { issuer, expiresAt, thumbprint },
    holder,
    via,
  } as const;
  return (bound ? [bound] : [...(via ?? []), undefined]).map((identity) => ({ ...common, identity }));
}

/** Describes a credential for `explain()`. */
export function describeCredential(credential: Credential): string {
  if (credential.kind !== 'token' || !credential.via) return credential.kind;
  const shown = leadingName(credential.identity?.principals ?? []);
  return shown === undefined ? "the stub's token" : `the stub's token, via ${printable(shown)}`;
}

/**
 * Says why this credential may not make this offer, apart from the permissions that `negotiate` is given. The client
 * asks when planning, again when the handshake has named the server, and again before each token or grant is sent.
 */
export function whyWithheld(
  call: Outbound,
  endpoint: Endpoint,
  credential: Credential,
  offer: Offer,
): string | undefined {
  const { policy, terms, constraints } = call;
  if (!endpoint.tls && !policy.allowPlaintext) return 'it has no TLS, and the client lacks allowPlaintext';
  if (offer.server !== 'any' && !mayLeadTo(terms, offer.server)) {
    return 'a caller sent this reference, and `references` does not list its server';
  }
  if (credential.kind === 'token' || (credential.kind === 'delegated' && !parentGrant(credential))) {
    if (!endpoint.tls && policy.allowPlaintext !== 'with-tokens') {
      return "a token needs TLS, or allowPlaintext: 'with-tokens'";
    }
    if (!policy.namedHosts.has(endpoint.host) && !policy.permissions.some(({ action }) => action === 'connect')) {
      return `a token goes only to hosts that the program named, and ${endpoint.host} came from a peer; list an AuthenticationPermission.connect`;
    }
  }
  const wrongCertificate = credential.kind === 'token' && whyNotVia(policy, endpoint, credential, offer);
  if (wrongCertificate) return wrongCertificate;
  if (offer.delegation && credential.kind === 'token') {
    const isLimited = (each: AuthenticationPermission): boolean =>
      (each.servers ?? each.methods ?? each.lifetimeMs) !== undefined;
    if (dependsOnTime(constraints) || delegationPermissions(policy, offer).some((list) => list.every(isLimited))) {
      return 'token exchange cannot limit a delegation in time or scope; use a certificate';
    }
  }
  const forbidden = permissionProblem(offer, policy.file.permissions);
  return forbidden && `in the policy file, ${forbidden}`;
}

/**
 * A stub's token goes through a certificate wherever a certificate may be shown. So a server that refuses the
 * certificate is not asked again with the token alone.
 */
function whyNotVia(policy: ClientPolicy, { tls }: Endpoint, { identity, via }: TokenCredential, offer: Offer) {
  if (!via || !tls) return undefined;
  if (identity) return whyNotShown(policy, { ...offer, client: identity.principals });
  const server = offer.server === 'any' ? A_STRANGER : offer.server;
  const hasOne = via.some(({ principals }) => !whyNotShown(policy, { ...offer, client: principals, server }));
  return hasOne ? 'the client has a certificate to show there' : undefined;
}

/** Whether the credential's certificate may be shown only once the server's names are known. */
export function isForSomeServersOnly(policy: ClientPolicy, credential: Credential, offer: Offer): boolean {
  const shown = credential.kind === 'token' && credential.via && credential.identity;
  return !!whyNotShown(policy, { ...offer, client: shown ? shown.principals : offer.client, server: A_STRANGER });
}

function whyNotShown({ permissions, file }: ClientPolicy, offer: Offer): string | undefined {
  const connecting = { ...offer, delegation: undefined };
  return permissionProblem(connecting, permissions) ?? permissionProblem(connecting, file.permissions);
}

/**
 * Gives the permissions under which an offer delegates: a list for the code and a list for the policy file, if they
 * have any. The first permission that covers an offer applies, but which is first is unknown until the handshake names
 * the server.
 */
export function delegationPermissions(policy: ClientPolicy, offer: Offer): AuthenticationPermission[][] {
  return [policy.permissions, policy.file.permissions ?? []]
    .map((list) => list.filter((each) => delegationPermission(offer, [each])))
    .map((covering) => (offer.server === 'any' ? covering : covering.slice(0, 1)))
    .filter((possible) => possible.length > 0);
}
