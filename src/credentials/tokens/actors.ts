// This file finds who acts for the subject of a token.
import { jwtPrincipal, normalizePrincipal } from '../../constraints/principal.js';
import { invalidArgument, isKeyed, isRecord } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { badClaim, subjectPrincipal } from './claims.js';
import { checkOptionalText, checkText } from './option-checks.js';
import { subjectText } from './token-text.js';

const MAX_ACTORS = 8;

/** How one issuer's tokens name their actors. */
export interface ActorRules {
  readonly names: ReadonlyMap<string, string>;
  /** The claim that holds the client to which a token was issued. */
  readonly claim: string | undefined;
  /** The client id under which this server exchanges tokens. */
  readonly ownClientId: string | undefined;
  readonly ignoresEarlier: boolean;
}

interface ActorOptions {
  actorNames?: unknown;
  actorClaim?: unknown;
  earlierActors?: unknown;
  exchange?: { clientId: string };
}

export function checkActorRules(options: ActorOptions, where: string): ActorRules {
  const { earlierActors = 'check', exchange } = options;
  if (earlierActors !== 'check' && earlierActors !== 'ignore') {
    throw invalidArgument(`${where}.earlierActors must be 'check' or 'ignore'`);
  }
  const names = checkActorNames(options.actorNames, `${where}.actorNames`);
  const claim = checkOptionalText(options.actorClaim, `${where}.actorClaim`);
  if (claim === 'act') throw invalidArgument(`${where}.actorClaim: "act" is always read; leave the option out`);
  if (claim !== undefined && names.size === 0 && exchange === undefined) {
    throw invalidArgument(
      `${where}.actorClaim needs actorNames, to tell the clients that act for others from those that users sign in to`,
    );
  }
  return { names, claim, ownClientId: exchange?.clientId, ignoresEarlier: earlierActors === 'ignore' };
}

/** The principals that act for the subject, the current actor first. */
export function actorsOf(claims: Record<string, unknown>, issuer: string, rules: ActorRules): readonly string[] {
  const client = actingClient(claims, issuer, rules);
  // `act` is read even with `actorClaim`, so that the option can never turn a token that has an actor into a bearer
  // token.
  const chain = actChain(claims.act, issuer, rules);
  const actors = client === undefined || client === chain[0] ? chain : [client, ...chain];
  return Object.freeze(rules.ignoresEarlier ? actors.slice(0, 1) : actors);
}

/**
 * Whether a token from an exchange shows that this server acts, so that the token cannot pass for the subject's own.
 */
export function showsExchange(claims: Record<string, unknown>, { claim, ownClientId }: ActorRules): boolean {
  if (isRecord(claims.act) && subjectText(claims.act.sub) !== undefined) return true;
  const client = claim === undefined ? undefined : claims[claim];
  return typeof client === 'string' && (client === ownClientId || asPrincipal(client) !== undefined);
}

/**
 * A user's own token has this claim too, where it names the front end. So only a client that is known to act is an
 * actor.
 */
function actingClient(claims: Record<string, unknown>, issuer: string, rules: ActorRules): string | undefined {
  if (rules.claim === undefined || !Object.hasOwn(claims, rules.claim)) return undefined;
  const client = claims[rules.claim];
  if (typeof client !== 'string') throw badClaim(rules.claim, 'does not name a client with a string');
  // A token that this server got by exchange must not come back to this server as the user's own token.
  const own = client === rules.ownClientId ? jwtPrincipal(issuer, client) : undefined;
  return rules.names.get(client) ?? asPrincipal(client) ?? own;
}

/** The principals in a nested `act` claim (RFC 8693). */
function actChain(act: unknown, issuer: string, rules: ActorRules): string[] {
  const actors: string[] = [];
  let level = act;
  while (level !== undefined) {
    if (!isRecord(level)) throw badClaim('act', 'is not an object');
    if (actors.length === MAX_ACTORS) throw badClaim('act', `names more than ${MAX_ACTORS} actors`);
    actors.push(actorPrincipal(level, issuer, rules));
    level = rules.ignoresEarlier ? undefined : level.act;
  }
  return actors;
}

function actorPrincipal(act: Record<string, unknown>, issuer: string, { names }: ActorRules): string {
  const { iss = issuer } = act;
  const sub = subjectText(act.sub);
  if (sub === undefined) throw badClaim('act', 'does not name a subject with a string');
  // The same client id at another issuer is another party.
  const named = iss === issuer ? names.get(sub) : undefined;
  return named ?? asPrincipal(sub) ?? subjectPrincipal(iss, sub, 'act');
}

function asPrincipal(text: string): string | undefined {
  try {
    return normalizePrincipal(text, 'act');
  } catch {
    return undefined;
  }
}

function checkActorNames(value: unknown, where: string): Map<string, string> {
  if (value === undefined) return new Map();
  if (!isKeyed(value)) {
    throw invalidArgument(`${where} must be a plain object that gives a principal for each client id`);
  }
  return new Map(
    Object.entries(value).map(([clientId, principal]) => {
      const entry = `${where}[${quoted(clientId)}]`;
      return [clientId, normalizePrincipal(checkText(principal, entry), entry)];
    }),
  );
}
