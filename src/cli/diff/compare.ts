// Compares two policy files, each judged as if the code let everyone in.
import { unrestricted } from '../../access/rules.js';
import { isReservedName } from '../../exports/export-options.js';
import type { ClientRules, PolicySource } from '../../negotiation/policy-source.js';
import { simulatedObject } from '../../testing/simulated-call.js';
import { newcomers, type Newcomer, type Version } from './newcomers.js';

export interface Change extends Newcomer {
  readonly object: string;
  readonly method: string;
}

export interface Comparison {
  readonly gains: Change[];
  readonly losses: Change[];
  /** What could not be settled, each in one sentence. */
  readonly undecided: { subject: string; message: string }[];
}

export function compare(before: PolicySource, after: PolicySource, now: number): Comparison {
  const comparison: Comparison = { gains: [], losses: [], undecided: [] };
  const both = [before.current.objects, after.current.objects];
  for (const object of new Set(both.flatMap((objects) => [...objects.keys()]))) {
    const listed = new Set(both.flatMap((objects) => [...(objects.get(object)?.methods.keys() ?? [])]));
    let others = '(others)';
    while (listed.has(others)) others = `(${others})`;
    for (const method of [...listed, others].filter((name) => !isReservedName(name))) {
      const [was, is] = [versionOf(before, object, method), versionOf(after, object, method)];
      const directions = [
        { changes: comparison.gains, verb: 'gained', ...newcomers(was, is, now) },
        { changes: comparison.losses, verb: 'lost', ...newcomers(is, was, now) },
      ];
      for (const { changes, verb, found, doubts } of directions) {
        for (const newcomer of found) changes.push({ object, method, ...newcomer });
        for (const who of doubts) {
          const message = `cannot tell whether it is ${verb} by ${who}`;
          comparison.undecided.push({ subject: `${object}.${method}`, message });
        }
      }
    }
  }
  if (mayBeLaxer(before.current.client, after.current.client)) {
    const message = 'cannot tell what clients gain: a requirement is gone, or the permissions have changed';
    comparison.undecided.push({ subject: 'client', message });
  }
  return comparison;
}

function versionOf(policy: PolicySource, name: string, method: string): Version {
  const simulated = simulatedObject({ name, methods: { [method]: {} } }, unrestricted(), policy).methods.get(method)!;
  return { rules: simulated.rules, actors: simulated.entriesIn(policy.current).at(-1)?.actors };
}

function mayBeLaxer(before: ClientRules, after: ClientRules): boolean {
  const within = (some: readonly unknown[], all: readonly unknown[]): boolean => {
    const spelt = new Set(all.map((each) => JSON.stringify(each)));
    return some.every((each) => spelt.has(JSON.stringify(each)));
  };
  const required = ({ require }: ClientRules): unknown[] => require.map(({ constraint }) => constraint);
  if (!within(required(before), required(after))) return true;
  // A list without `connect` leaves connecting as it is by default, so a shorter list is not always a tighter one.
  return before.permissions !== undefined && JSON.stringify(before.permissions) !== JSON.stringify(after.permissions);
}
