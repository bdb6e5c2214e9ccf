// This file turns credentials into proofs: who the caller is, who acts for the caller, and whether this server may do
// so.
import { grantInUse } from '../../access/admission.js';
import { callerOf } from '../../access/allow.js';
import type { Proof } from '../../access/login.js';
import { namesCarriedBy } from '../../credentials/certificates/peer.js';
import type { Trust } from '../../credentials/certificates/trust.js';
import { namesDelegate, type Grant } from '../../credentials/grants/grant.js';
import { verifyGrant } from '../../credentials/grants/verify.js';
import type { TokenVerifier, VerifiedToken } from '../../credentials/tokens/verifier.js';
import { RemoteError } from '../../errors.js';
import type { GrantWindow, Offer } from '../../negotiation/offer.js';
import type { Reason } from '../../reasons.js';
import type { Clock } from '../../support/clock.js';
import { isRecord } from '../../support/options.js';
import { printable } from '../../support/text.js';
import { malformed } from '../../wire/problems.js';
import { exchangedTokenSource } from './exchanged-token.js';
import type { Handshake } from './handshake.js';
import { Validity } from './validity.js';

const NO_EXCHANGE = "the server cannot exchange this token: its issuer's `jwt` entry has no `exchange`";

export interface Authenticated {
  readonly proof: Proof;
  /** When the token or grant ends, in milliseconds since the epoch. */
  readonly expiresAt: number;
}

const ANONYMOUS = callerOf([]);

export class Authenticator {
  readonly validity: Validity;

  constructor(
    private readonly trust: Trust | undefined,
    private readonly tokens: TokenVerifier,
    private readonly clock: Clock,
  ) {
    this.validity = new Validity(trust);
  }

  anonymous(handshake: Handshake): Proof {
    return { caller: ANONYMOUS, facts: factsOf(handshake, []), hops: [], lapse: this.validity.watch({ handshake }) };
  }

  /** Call this only for a connection that has a certificate. */
  certificate(handshake: Handshake): Proof {
    const { principals } = handshake.certificate!;
    const facts = factsOf(handshake, principals);
    const carried = namesCarriedBy(handshake.certificate!);
    return { caller: callerOf(principals), facts, hops: [], carried, lapse: this.validity.watch({ handshake }) };
  }

  /** Verifies the head of a login message. */
  async login(handshake: Handshake, request: unknown): Promise<Authenticated> {
    const { token, exchange, actAs, grant } = isRecord(request) ? request : ({} as Record<string, unknown>);
    const hasGrants = actAs != null || grant != null;
    if (typeof token === 'string' && !hasGrants) return this.#byToken(handshake, token, exchange === true);
    if (token == null && hasGrants) return this.#byGrants(handshake, actAs, grant);
    throw malformed('a login must hold either a token or grants');
  }

  async #byToken(handshake: Handshake, text: string, mayExchange: boolean): Promise<Authenticated> {
    const { thumbprint, principals: via } = handshake.certificate ?? {};
    const token = await this.tokens.verify(text, { thumbprint, principals: via });
    const hops = actorsOf(token, handshake);
    if (mayExchange && !this.tokens.exchangeIssuers.includes(token.issuer)) {
      const message = "this server cannot take delegation from that issuer's tokens; its `jwt` entry needs `exchange`";
      throw new RemoteError('UNSUPPORTED_CONSTRAINT', message, { reason: 'exchange-not-configured' });
    }
    // Nothing in an exchanged token says that its subject allows another hop.
    if (mayExchange && hops.length > 0) throw refused('grant-no-hops', 'an exchanged token cannot be passed on');
    const delegation = mayExchange ? { notBefore: this.clock.now(), notAfter: token.expiresAt } : undefined;
    const proof: Proof = {
      caller: callerOf([token.principal], token.claims, hops.flat(), via),
      facts: factsOf(handshake, [token.principal], delegation),
      hops,
      carried: hops.length > 0 ? namesCarriedBy(handshake.certificate!) : undefined,
      tokenIds: token.id === undefined ? [] : [token.id],
      leave: mayExchange ? { exchangedToken: exchangedTokenSource(this.tokens, text, token, this.clock) } : undefined,
      cannotDelegate: this.tokens.exchangeIssuers.includes(token.issuer) ? undefined : NO_EXCHANGE,
      lapse: this.validity.watch({ handshake, token }),
    };
    return { proof, expiresAt: token.expiresAt };
  }

  /**
   * `actAs` is the grant under which the peer calls. `given` is a grant to this server, which must extend any `actAs`.
   */
  async #byGrants(handshake: Handshake, actAs: unknown, given: unknown): Promise<Authenticated> {
    const { certificate: peer, server } = handshake;
    if (!peer || !this.trust) {
      throw refused(
        'grant-needs-certificate',
        'a grant is accepted only on a connection with a client certificate; give the client an identity',
      );
    }
    const now = this.clock.now();
    const used = actAs == null ? undefined : await verifyGrant(actAs, this.trust, now, 0);
    if (used && !namesDelegate(used.delegate, peer.principals)) {
      throw refused(
        'grant-wrong-delegate',
        `the grant was given to ${names(used.delegate)}, not to ${names(peer.principals)}`,
      );
    }
    const received = given == null ? undefined : await verifyGrant(given, this.trust, now, 0);
    if (received && (server === 'any' || !namesDelegate(received.delegate, server))) {
      throw refused('grant-wrong-delegate', `the grant was given to ${names(received.delegate)}, not to this server`);
    }
    if (received && !(received.signers.at(-1)!.thumbprint === peer.thumbprint && extendsByOne(received, used))) {
      throw refused(
        'grant-wrong-signer',
        "a grant to this server must be signed with the connection's certificate, and extend any that it acts under",
      );
    }

    const principals = used?.principals ?? peer.principals;
    const hops = used ? [peer, ...used.signers.slice(1).reverse()].map((hop) => hop.principals) : [];
    // The longer chain contains the shorter chain, and so is the narrower grant.
    const grant = (received ?? used)!;
    const window = received && { notBefore: received.notBefore, notAfter: received.notAfter };
    const proof: Proof = {
      caller: callerOf(principals, {}, hops.flat()),
      facts: { ...factsOf(handshake, principals, window), delegationScopes: received?.scopes },
      hops,
      carried: [peer, ...(used?.signers ?? [])].flatMap(namesCarriedBy),
      tokenIds: grant.ids,
      grant: used && grantInUse(used),
      leave: received && { grant: received },
      lapse: this.validity.watch({ handshake, grant }),
    };
    return { proof, expiresAt: grant.notAfter };
  }
}

/** A token that names an actor is accepted only with that actor's certificate. */
function actorsOf({ actors: [nearest, ...earlier] }: VerifiedToken, { certificate }: Handshake): (readonly string[])[] {
  if (nearest === undefined) return [];
  if (certificate?.principals.includes(nearest)) return [certificate.principals, ...earlier.map((actor) => [actor])];
  throw refused(
    'token-actor',
    `the token is for the actor ${names([nearest])}, so it is accepted only with that actor's client certificate`,
  );
}

function extendsByOne({ chain }: Grant, parent: Grant | undefined): boolean {
  const links = parent?.chain ?? [];
  return chain.length === links.length + 1 && links.every((link, index) => link === chain[index]);
}

function factsOf(
  { server, secure, postQuantum }: Handshake,
  client: readonly string[],
  delegation?: GrantWindow,
): Offer {
  return { client, server, integrity: secure, confidentiality: secure, postQuantum, delegation };
}

function names(principals: readonly string[]): string {
  return printable(principals.join(', '), 300);
}

function refused(reason: Reason, message: string): RemoteError {
  return new RemoteError('UNAUTHENTICATED', message, { reason });
}
