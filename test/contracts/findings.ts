import { compareContracts } from '../../src/cli/contracts/compare-contracts.js';
import { parseSnapshot } from '../../src/cli/contracts/parse-snapshot.js';
import { snapshotOf } from '../../src/cli/contracts/snapshot.js';

/** What `securecall contract diff` finds for an old client and a new server, without the cost of a process. */
export function findingsOf(old, current, { assumesSame = false } = {}) {
  const [client, server] = [old, current].map((contract) =>
    parseSnapshot(JSON.parse(JSON.stringify(snapshotOf([contract]))), 'it'),
  );
  return compareContracts({ client, server }, { old: 'client', assumesSame });
}
