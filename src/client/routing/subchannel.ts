import { ANONYMOUS, isForSomeServersOnly, parentGrant, whyWithheld } from '../../access/outbound.js';
import { describeSourced } from '../../constraints/sourced.js';
import { RemoteError } from '../../errors.js';
import { chooseScopes, isScope } from '../../negotiation/grant-scopes.js';
import { negotiate } from '../../negotiation/negotiate.js';
import type { Offer } from '../../negotiation/offer.js';
import type { Attempt } from '../../negotiation/ranking.js';
import { unmetRequirement } from '../../negotiation/requirements.js';
import type { Failure } from '../../wire/failure.js';
import { ANONYMOUS_LOGIN, CERTIFICATE_LOGIN } from '../../wire/protocol.js';
import { namesAccepted } from '../connections/certificate-names.js';
import type { ClientConnection } from '../connections/connection.js';
import type { Pool } from '../connections/pool.js';
import type { LoginHandle } from '../logins/login.js';
import { logInWithToken } from '../logins/token-login.js';
import { widestGrant, type Candidate } from './plan.js';

/** An open connection and a login on it, checked against what a call needs. */
export interface Subchannel {
  readonly connection: ClientConnection;
  readonly login: LoginHandle;
  /** The attempt as it turned out, now that the server's names are known. */
  readonly confirmed: Attempt;
  /** Whether the subchannel is for an object that came over this connection. */
  readonly isHome: boolean;
}

const builtIn = (id: number): LoginHandle => ({ id, open: true, use: () => undefined });
const NO_LOGIN = builtIn(ANONYMOUS_LOGIN);
const CERTIFICATE = builtIn(CERTIFICATE_LOGIN);
// This stays well inside the server's tolerance, even with the second for which a plan with time constraints is kept.
const WINDOW_TOLERANCE_MS = 2000;

export function isUsable({ connection, login, isHome }: Subchannel): boolean {
  return (connection.usable || (isHome && connection.isAged)) && login.open;
}

/** The server no longer accepts what it accepted earlier, so no later call goes under this login or certificate. */
export function discardCredential(
  { credential }: Candidate,
  { connection, login }: Subchannel,
  { reason }: Failure,
): void {
  if (credential.kind === 'token') credential.holder.refused();
  login.refused?.();
  if (!login.refused || reason?.startsWith('certificate-')) connection.retire();
}

const opening = new WeakMap<Candidate, Promise<Subchannel>>();

/** Calls that wait for the same candidate share the work. */
export function subchannelFor(candidate: Candidate, pool: Pool): Promise<Subchannel> {
  if (!opening.has(candidate))
    opening.set(
      candidate,
      open(candidate, pool).finally(() => opening.delete(candidate)),
    );
  return opening.get(candidate)!;
}

/** No token or grant leaves before the server has been judged under its real names. */
async function open(candidate: Candidate, pool: Pool): Promise<Subchannel> {
  const { credential, context } = candidate;
  const { clock, constraints } = context;
  const connection = await connectionFor(candidate, pool);
  const confirmed = confirm(candidate, connection, principalsSeen(candidate, connection));
  const isHome = candidate.endpoint === connection.home;
  const check = (): void => checkStillPermitted(candidate, confirmed.offer);
  if (credential.kind === 'token') {
    const login = await logInWithToken(connection.logins, {
      credential,
      exchange: !!confirmed.offer.delegation,
      check,
    });
    return { connection, confirmed, isHome, login };
  }
  const source = context.platform.grants?.loginSource(context, credential, confirmed.offer, check);
  if (!source) return { connection, confirmed, isHome, login: credential.identity ? CERTIFICATE : NO_LOGIN };

  const login = await connection.logins.obtain(source);
  try {
    // Bounds that count from now move on, and a grant that was signed earlier may have fallen outside them.
    const actual = { ...confirmed.offer, delegation: login.window };
    if (login.window && unmetRequirement(constraints.require, actual, clock.now(), WINDOW_TOLERANCE_MS)) {
      await login.renew();
    }
    return { connection, confirmed, isHome, login };
  } finally {
    login.use(-1);
  }
}

/** Gives the candidate's connection, without logging in. */
export async function connectionFor(candidate: Candidate, pool: Pool): Promise<ClientConnection> {
  const { attempt, credential, context } = candidate;
  if (credential.identity && !pool.find(candidate) && isForSomeServersOnly(context.policy, credential, attempt.offer)) {
    // TLS shows the client's certificate before the server's names can be judged, so the client first connects without
    // one.
    const probe = await pool.obtain({ ...candidate, credential: ANONYMOUS }).catch((error: RemoteError) => {
      if (error.code !== 'UNAUTHENTICATED') throw error;
    });
    if (probe) confirm(candidate, probe, credential.principals);
  }
  return pool.obtain(candidate);
}

function principalsSeen({ credential, endpoint }: Candidate, { welcome }: ClientConnection): readonly string[] {
  // A stub's token can go without the certificate if the server has not asked for a certificate.
  if (credential.kind === 'token' && credential.via && welcome.client.length === 0) return credential.principals;
  const shown = credential.identity?.principals;
  const accepted = shown ? namesAccepted(shown, welcome.client) : welcome.client;
  if (!accepted) {
    const causes = 'it has no `trust`, or a proxy in front of it ends TLS';
    throw new RemoteError('UNAUTHENTICATED', `the server at ${endpoint.url} did not see the certificate: ${causes}`, {
      reason: 'certificate-not-seen',
    });
  }
  // A browser may show a certificate that the page knows nothing about, and then the call is not anonymous.
  return credential.kind === 'anonymous' || credential.kind === 'certificate' ? accepted : credential.principals;
}

/** The scopes that the candidate's delegation will have. */
function scopesOf({ attempt, credential, context: { constraints } }: Candidate): Offer['delegationScopes'] {
  const wanted = [...constraints.require, ...constraints.prefer];
  return attempt.offer.delegationScopes ?? chooseScopes(wanted, parentGrant(credential)?.scopes);
}

/** Negotiates again with what the handshake has shown. Throws if that does not meet the call's requirements. */
function confirm(candidate: Candidate, connection: ClientConnection, client: readonly string[]): Attempt {
  const { attempt, endpoint, credential, context } = candidate;
  const { policy, clock, constraints } = context;
  const now = clock.now();
  const secure = endpoint.tls && connection.welcome.secure;
  const knownHere = candidate.postQuantum && !context.serverRequiresPostQuantum;
  const seen: Offer = {
    ...attempt.offer,
    client,
    server: connection.dialed.server,
    integrity: secure,
    confidentiality: secure,
    postQuantum: secure && (knownHere || connection.welcome.postQuantum),
  };
  const offer = seen.delegation
    ? { ...seen, delegation: widestGrant(context, credential, seen, now), delegationScopes: scopesOf(candidate) }
    : seen;
  const endpoints = [[{ ...offer, withheld: whyWithheld(context, endpoint, credential, offer) }]];
  return negotiate({ ...constraints, endpoints, permissions: policy.permissions, now }).attempts[0]!;
}

/** A stream renews its login without negotiating again, and a policy file may have become stricter since. */
function checkStillPermitted({ context, endpoint, credential }: Candidate, actual: Offer): void {
  const withheld = whyWithheld(context, endpoint, credential, actual);
  if (withheld !== undefined) throw new RemoteError('UNSUPPORTED_CONSTRAINT', withheld);
  const unmet = unmetRequirement(context.policy.file.require.filter(isScope), actual, 0, 0);
  if (unmet) throw new RemoteError('UNSUPPORTED_CONSTRAINT', `the delegation does not meet ${describeSourced(unmet)}`);
}
