import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, it } from 'vitest';
import { numRuns, seed } from '../../support/seed.js';

it('no grant, certificate, CRL, trust store or policy crashes its parser, holds it up or stays in memory', async () => {
  const program = fileURLToPath(new URL('parser-fuzz-child.ts', import.meta.url));
  const flags = ['--import', 'tsx', '--expose-gc', '--max-old-space-size=160'];
  const { stdout } = await promisify(execFile)(process.execPath, [...flags, program, String(seed), String(numRuns)]);
  const { outcomes, keptBytes } = JSON.parse(stdout);
  expect(Object.keys(outcomes)).toEqual(['grant', 'names', 'crl', 'jks', 'bundle', 'policy']);
  // Each parser was reached: it took some inputs and refused others.
  for (const { taken, refused } of Object.values<never>(outcomes)) expect(Math.min(taken, refused)).toBeGreaterThan(0);
  expect(keptBytes).toBeLessThan(2 ** 20);
});
