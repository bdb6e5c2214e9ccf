// This file compares two policy files, each judged as if the code let everyone in.
import { unrestricted } from '../../access/rules.js';
import { isReservedName } from '../../exports/export-options.js';
import type { PolicySource } from '../../negotiation/policy-source.js';
import { simulatedObject } from '../../testing/simulated-call.js';
import { compareClients } from './client.js';
import { newcomers, type ExampleCall, type Newcomer, type Version } from './newcomers.js';
import { GRANT_LIFETIME_MS } from './settings.js';

/** Stands for the method in a gain that the `client` section gives. */
export const ANY_CALL = '(any call)';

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
  const client = compareClients(before.current.client, after.current.client);
  for (const gain of client.gains)
    comparison.gains.push({ object: 'client', method: ANY_CALL, ...gain, example: delegatingCall(now) });
  if (client.doubts.length > 0) {
    const message = `cannot tell what clients give away: ${client.doubts.join('; ')}`;
    comparison.undecided.push({ subject: 'client', message });
  }
  return comparison;
}

function versionOf(policy: PolicySource, name: string, method: string): Version {
  const simulated = simulatedObject({ name, methods: { [method]: {} } }, unrestricted(), policy).methods.get(method)!;
  return { rules: simulated.rules, actors: simulated.entriesIn(policy.current).at(-1)?.actors };
}

/** The example has no names, since the file names neither the client nor its server. */
function delegatingCall(now: number): ExampleCall {
  const delegation = { notBefore: now, notAfter: now + GRANT_LIFETIME_MS };
  return { principals: [], claims: {}, actors: [], server: 'any', integrity: true, confidentiality: true, delegation };
}
