import { expect, it } from 'vitest';
import { TurnBudget } from '../../../src/server/scheduling/turn-budget.js';

/** A server whose queue never empties. `turn` ends one turn of its event loop, and tells whether calls then ran. */
function overloaded() {
  let now = 0;
  let slices = 0;
  const deferred = [];
  const queue = { hasDueCalls: () => true, runDueCalls: () => void slices++ };
  const budget = new TurnBudget({ elapsed: () => now }, (task) => deferred.push(task), queue);
  budget.ensureTurn();
  return function turn({ accepts }) {
    const before = slices;
    now += 5;
    if (accepts) budget.noteAccepted();
    deferred.shift()();
    return slices > before;
  };
}

it('accepts a crowd of connections for 30 ms at a time, and runs waiting calls in between', () => {
  const turn = overloaded();
  const ran = Array.from({ length: 12 }, () => turn({ accepts: true }));
  const round = [false, false, false, false, false, true];
  expect(ran).toEqual([...round, ...round]);
});

it('goes back to the waiting calls as soon as no connection arrives', () => {
  const turn = overloaded();
  expect([true, false, false].map((accepts) => turn({ accepts }))).toEqual([false, true, true]);
});
