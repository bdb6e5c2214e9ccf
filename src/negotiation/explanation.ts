// This file shows a negotiation as a table for people. The table fits 80 columns, and nothing in it can steer a
// terminal.
import { describeSourced, type Sourced } from '../constraints/sourced.js';
import { printable, wrap } from '../support/text.js';
import { describeClient, describeServer, leadingName, traitsOf, type Offer } from './offer.js';
import type { Attempt, Rejection } from './ranking.js';
import { POST_QUANTUM_NEEDS } from './refusal.js';
import { asksForPostQuantum, dormantRequirements, requiredTypes } from './requirements.js';
import { dependenciesOf } from './satisfaction.js';

/** What became of every offer. A refused call has no attempts. */
export interface Account {
  readonly requirements: readonly Sourced[];
  readonly preferences: readonly Sourced[];
  readonly attempts: readonly Attempt[];
  readonly rejected: readonly Rejection[];
}

/** The accounts behind the errors that `negotiate` threw, kept off the errors because offers hold credentials. */
export const refusalAccounts = new WeakMap<Error, Account>();

/** What a client has seen of an offer's handshake, which no negotiation can know. */
export const handshakeNotes = new WeakMap<Offer, string>();

const HEADING_WIDTH = 9;

export function explanation({ requirements, preferences, attempts, rejected }: Account): string[] {
  const list = (title: string, lines: string[]): string[] =>
    lines.flatMap((line) => wrap(title.padEnd(HEADING_WIDTH), line, HEADING_WIDTH + 2));
  const offers = [...attempts, ...rejected].map(({ offer }) => offer);
  const lacksPostQuantum =
    asksForPostQuantum({ require: requirements, prefer: preferences }) && !offers.some((offer) => offer.postQuantum);
  const preamble = [
    ...list('Require', requirements.map(describeSourced)),
    ...list('Prefer', preferences.map(describeSourced)),
    ...list('Dormant', describeDormant(requirements)),
    ...list('Note', lacksPostQuantum ? [`no offer is post-quantum: ${POST_QUANTUM_NEEDS}`] : []),
    ...list('Names', otherNames(offers)),
  ];
  return [
    ...preamble,
    ...(preamble.length > 0 ? [''] : []),
    `${cells('Attempt', 'Endpoint', 'Types')}Offer`,
    ...attempts.flatMap(({ offer, endpoint, preferenceTypes, preferences: met }, index) =>
      row(
        cells(index + 1, endpoint, preferenceTypes),
        offer,
        met.map((preference) => `meets ${preference.toString()}`),
      ),
    ),
    ...rejected.flatMap(({ offer, endpoint, reason }) =>
      row(cells('-', endpoint, '-'), offer, [`ruled out: ${reason}`]),
    ),
  ];
}

/** Gives a sentence for each dormant requirement, which says how to wake the requirement. */
export function describeDormant(requirements: readonly Sourced[]): string[] {
  const required = requiredTypes(requirements);
  return dormantRequirements(requirements).map((requirement) => {
    const missing = dependenciesOf(requirement.constraint).filter((type) => !required.has(type));
    return `${describeSourced(requirement)} can be sidestepped; also require ${missing.join('.YES and ')}.YES`;
  });
}

function cells(attempt: string | number, endpoint: string | number, types: string | number): string {
  return `${attempt} `.padEnd(9) + `${endpoint} `.padEnd(10) + `${types} `.padEnd(7);
}

function row(start: string, offer: Offer, notes: string[]): string[] {
  const lines = [
    ...(offer.label ? [printable(offer.label, 200)] : []),
    `as ${describeClient(offer)}`,
    `to ${[describeServer(offer), ...traitsOf(offer)].join(', ')}`,
    ...notes,
    ...(handshakeNotes.has(offer) ? [printable(handshakeNotes.get(offer)!)] : []),
  ];
  return lines.flatMap((line, index) => wrap(index === 0 ? start : ' '.repeat(start.length), line, start.length + 2));
}

// A row shows one name of each party, but a constraint may depend on another name.
function otherNames(offers: readonly Offer[]): string[] {
  const parties = offers.flatMap(({ client, server }) => (server === 'any' ? [client] : [client, server]));
  const sentences = parties
    .filter((names) => names.length > 1)
    .map((names) => {
      const leading = leadingName(names);
      return printable(`${leading} is also ${names.filter((name) => name !== leading).join(', ')}`);
    });
  return [...new Set(sentences)];
}
