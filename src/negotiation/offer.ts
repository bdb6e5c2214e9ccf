import type { ScopedMethods } from '../constraints/delegation-scope.js';
import { isListOf, isRecord, isStringList } from '../support/options.js';
import { printable } from '../support/text.js';

/** When a delegation grant is valid, in milliseconds since the epoch. */
export interface GrantWindow {
  /** When the grant begins. */
  readonly notBefore: number;
  /** When the grant ends. */
  readonly notAfter: number;
}

/** One way in which an endpoint could carry a call. */
export interface Offer {
  /** The client's principals. Empty: anonymous. */
  readonly client: readonly string[];
  /** The server's principals. `'any'`: authenticated, under a name that the handshake tells. Empty: not authenticated. */
  readonly server: readonly string[] | 'any';
  /** Whether tampering is detected. */
  readonly integrity: boolean;
  /** Whether traffic is encrypted. */
  readonly confidentiality: boolean;
  /** Whether the key exchange is known to be hybrid. Default: `false`. */
  readonly postQuantum?: boolean;
  /** The widest grant possible. Default: no delegation. */
  readonly delegation?: GrantWindow;
  /**
   * The scopes of that grant, if they are settled. Default: the grant is yet to be signed, and can be given any scopes.
   */
  readonly delegationScopes?: readonly ScopedMethods[];
  /** What `explain()` calls this offer. Default: its place in `endpoints`. */
  readonly label?: string;
  /** Why the caller has no permission for this offer, which is then never an attempt. Default: not withheld. */
  readonly withheld?: string;
}

export function isOffer(value: unknown): value is Offer {
  if (!isRecord(value)) return false;
  const { client, server, integrity, confidentiality, delegation, label = '', withheld = '' } = value;
  const { postQuantum = false, delegationScopes = [] } = value;
  const isTime = (time: unknown): boolean => typeof time === 'number' && !Number.isNaN(time);
  return (
    isStringList(client) &&
    (server === 'any' || isStringList(server)) &&
    [integrity, confidentiality, postQuantum].every((flag) => typeof flag === 'boolean') &&
    isListOf(delegationScopes, isRecord) &&
    [label, withheld].every((text) => typeof text === 'string') &&
    (delegation === undefined || (isRecord(delegation) && isTime(delegation.notBefore) && isTime(delegation.notAfter)))
  );
}

/** The window of the offer's grant. An anonymous client has no identity to delegate. */
export function grantOf(offer: Offer): GrantWindow | undefined {
  return offer.client.length > 0 ? offer.delegation : undefined;
}

/** Keeps only the fields of {@link Offer}, since a transport's offers also hold credentials. */
export function plainOffer(offer: Offer): Offer {
  const { client, server, integrity, confidentiality, postQuantum, delegation, delegationScopes, label, withheld } =
    offer;
  return {
    client,
    server,
    integrity,
    confidentiality,
    ...(postQuantum !== undefined && { postQuantum }),
    ...(delegationScopes && { delegationScopes }),
    ...(delegation && { delegation: { notBefore: delegation.notBefore, notAfter: delegation.notAfter } }),
    ...(label !== undefined && { label }),
    ...(withheld !== undefined && { withheld }),
  };
}

/** The one of a party's names that people know it by. */
export function leadingName(names: readonly string[]): string {
  return names.find((name) => name.startsWith('spiffe:')) ?? names[0]!;
}

function describeParty(names: readonly string[]): string {
  return printable(leadingName(names), 200) + (names.length > 1 ? ` (+${names.length - 1})` : '');
}

export function describeClient({ client }: Offer): string {
  return client.length === 0 ? 'anonymous' : describeParty(client);
}

export function describeServer({ server }: Offer): string {
  if (server === 'any') return 'any authenticated server';
  return server.length === 0 ? 'an unauthenticated server' : describeParty(server);
}

export function traitsOf(offer: Offer): string[] {
  return [
    offer.confidentiality ? 'encrypted' : 'not encrypted',
    ...(offer.integrity ? [] : ['no integrity']),
    ...(offer.postQuantum ? ['post-quantum'] : []),
    ...(grantOf(offer) ? [offer.delegationScopes?.length === 0 ? 'delegating with no scope' : 'delegating'] : []),
  ];
}
