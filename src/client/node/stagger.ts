import type { RemoteError } from '../../errors.js';
import type { Clock } from '../../support/clock.js';
import { STAGGER_MS } from '../../transport/node/addresses.js';
import { failureOf } from '../../wire/failure.js';
import type { Rotation } from '../platform.js';

const TOO_SLOW: readonly unknown[] = ['connect-timeout', 'connect-deadline'];
/** The turn of an address that answered after it had been passed over. */
const lateTurns = new WeakMap<Rotation, number>();

/** An address that DNS still lists may belong to nothing, and stay silent. Its dial goes on while the next is tried. */
export function stagger<T>(
  clock: Clock,
  rotation: Rotation,
  address: string,
  opening: Promise<T>,
): Promise<T | undefined> {
  const { turn } = rotation;
  opening.then(
    () => lateTurns.set(rotation, turn),
    (error: RemoteError) => TOO_SLOW.includes(error.reason) && rotation.ruleOut(address, failureOf(error, 'not-run')),
  );
  return new Promise((resolve, reject) => {
    const cancel = clock.after(STAGGER_MS, () => {
      rotation.turn = lateTurns.get(rotation) ?? turn + 1;
      lateTurns.delete(rotation);
      resolve(undefined);
    });
    opening.finally(cancel).then(resolve, reject);
  });
}
