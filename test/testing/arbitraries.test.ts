import { spawnSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { build } from 'esbuild';
import fc from 'fast-check';
import { negotiate } from 'securecall/negotiation';
import { arbitraries } from 'securecall/testing';
import { describe, expect, it, onTestFinished } from 'vitest';
import { ALICE, BANK } from '../negotiation/fixtures.js';

describe('the arbitraries', () => {
  it('draw only on the principals that they are given', () => {
    const offers = fc.sample(arbitraries.offer({ principals: [ALICE, 'DNS:A.test'], servers: [BANK] }));
    expect(new Set(offers.flatMap(({ client }) => client))).toEqual(new Set([ALICE, 'dns:a.test']));
    expect(new Set(offers.flatMap(({ server }) => server))).toEqual(new Set([BANK, 'any']));
    expect(() => arbitraries.constraint({ principals: [] })).toThrow('at least one principal');
  });

  it('find a dormant requirement, and shrink to one anonymous offer', () => {
    const require = [{ ClientMinPrincipal: [ALICE] }];
    const anonymous = ({ offer }) => offer.client.length === 0;
    const admitsOnlyAlice = (endpoints) => {
      const alice = { client: [ALICE], server: [BANK], integrity: true, confidentiality: true };
      return !negotiate({ require, endpoints: [[alice], ...endpoints] }).attempts.some(anonymous);
    };
    const { counterexample } = fc.check(fc.property(arbitraries.endpoints(), admitsOnlyAlice), { seed: 1 });
    expect(counterexample[0]).toEqual([[expect.objectContaining({ client: [] })]]);
  });

  it('load without fast-check, and say what to install when one is used', async () => {
    const folder = mkdtempSync(join(tmpdir(), 'securecall-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const entry = join(import.meta.dirname, '../../src/testing/arbitraries.ts');
    const outfile = join(folder, 'kit.mjs');
    await build({ entryPoints: [entry], outfile, bundle: true, format: 'esm', platform: 'node', packages: 'external' });
    const script = `import { arbitraries } from './kit.mjs'; console.log('loaded'); arbitraries.offer();`;
    const options = { cwd: folder, encoding: 'utf8', env: { ...process.env, NODE_PATH: '' } };
    const { stdout, stderr } = spawnSync(process.execPath, ['--input-type=module', '-e', script], options);
    expect(stdout).toBe('loaded\n');
    expect(stderr).toContain('RemoteError: this part of securecall/testing needs fast-check');
  });
});
