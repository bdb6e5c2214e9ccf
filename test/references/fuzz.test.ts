import { execFile } from 'node:child_process';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { compiled } from '../support/built.js';
import { numRuns, seed } from '../support/seed.js';

// Many times what the search takes, and a fraction of what one quadratic input does.
const patienceMs = 60_000 + 100 * numRuns;

it(
  'reads or refuses any reference or name with a small heap, and without hanging',
  { timeout: 2 * patienceMs },
  async () => {
    const program = await compiled(new URL('hostile-references.ts', import.meta.url));
    const args = ['--max-old-space-size=128', program, `${seed}`, `${numRuns / 2}`];
    const { stdout } = await promisify(execFile)(process.execPath, args, {
      timeout: patienceMs,
      killSignal: 'SIGKILL',
    });
    const outcomes = ['name accepted', 'name refused', 'reference accepted', 'reference refused'];
    expect(Object.keys(JSON.parse(stdout)).sort()).toEqual(outcomes);
  },
);
