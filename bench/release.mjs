// What the features added since the last release cost the calls that do not use them.
import { execFileSync, spawnSync } from 'node:child_process';
import { cpSync, mkdirSync, mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { withPairs } from './pair.mjs';
import { interleave, restarting } from './rounds.mjs';

export const LAST_RELEASE = { version: '0.2', commit: '6fe5e10' };
const WORKS = {
  'Service, 128': { workload: 'service', inFlight: 128 },
  'Object, 128': { workload: 'object', inFlight: 128 },
  'Service, 1': { workload: 'service', inFlight: 1 },
};
// Two processes with the same work differ by more than the releases do, so this work starts more of them.
const STARTS_FACTOR = 4;
const root = join(import.meta.dirname, '..');

/** Builds the release in `folder` with today's dependencies and today's workers, so that only the library differs. */
function buildRelease(folder) {
  const archive = join(folder, 'release.tar');
  execFileSync('git', ['archive', '--output', archive, LAST_RELEASE.commit, 'src', '.ci', 'package.json'], {
    cwd: root,
  });
  execFileSync('tar', ['-xf', archive, '-C', folder]);
  mkdirSync(join(folder, 'bench'));
  for (const name of ['node_modules', 'bench/node_modules']) symlinkSync(join(root, name), join(folder, name));
  for (const name of ['worker.mjs', 'rounds.mjs', 'workloads.mjs', 'peers'])
    cpSync(join(root, 'bench', name), join(folder, 'bench', name), { recursive: true });
  execFileSync(process.execPath, [join(folder, '.ci/bundle.mjs')]);
}

/** Gives, by work, the rounds of `now` and of `released`. A shallow clone has no release to compare with. */
export async function release(plan) {
  if (spawnSync('git', ['cat-file', '-e', LAST_RELEASE.commit], { cwd: root }).status !== 0) return {};
  const folder = mkdtempSync(join(tmpdir(), 'securecall-release-'));
  const compare = (work) => (now, released) => {
    const run = (pair) => () => pair.client('run', { ...work, ms: plan.ms });
    return interleave({ now: run(now), released: run(released) }, plan.rounds, plan.warmUps);
  };
  try {
    buildRelease(folder);
    const peers = ['securecall', { peer: 'securecall', folder: join(folder, 'bench') }];
    const starts = plan.quick ? 1 : STARTS_FACTOR * plan.starts;
    const results = {};
    for (const [title, work] of Object.entries(WORKS))
      results[title] = await restarting(starts, () => withPairs(peers, compare(work)));
    return results;
  } finally {
    rmSync(folder, { recursive: true });
  }
}
