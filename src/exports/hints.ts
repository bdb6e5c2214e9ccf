import { countedType, type ConstraintJSON } from '../constraints/constraint.js';
import type { ConstraintSet, Sourced } from '../constraints/sourced.js';

/**
 * What a server says about a method, so that a client can negotiate before it connects. The server enforces its rules
 * regardless.
 */
export interface HintsJSON {
  require?: ConstraintJSON[];
  prefer?: ConstraintJSON[];
  /** All the preferences, where `prefer` leaves some out. A reader skips those that it does not know. */
  preferIfKnown?: ConstraintJSON[];
  idempotent?: true;
  once?: true;
  /** The parameters and the result that the method's contract declares, for people to read. */
  signature?: string;
  /** The start of the method's `description` in the contract. */
  description?: string;
}

// Release 0.1 refuses a reference that has one of these types in `prefer`. In `require`, that refusal is wanted.
const LATER_TYPES = ['PostQuantum', 'DelegationScope'];

export function hintsToJSON({ require, prefer }: ConstraintSet, idempotent: boolean, once = false): HintsJSON {
  const plain = (list: readonly Sourced[]): ConstraintJSON[] => list.map(({ constraint }) => constraint.toJSON());
  const knownToAll = prefer.filter(({ constraint }) => !LATER_TYPES.includes(countedType(constraint)));
  return {
    ...(require.length > 0 && { require: plain(require) }),
    ...(knownToAll.length > 0 && { prefer: plain(knownToAll) }),
    ...(knownToAll.length < prefer.length && { preferIfKnown: plain(prefer) }),
    ...(idempotent && { idempotent }),
    ...(once && { once }),
  };
}
