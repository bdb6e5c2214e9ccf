import { mkdir, mkdtemp, rename, rm, symlink, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { loadIdentity, loadTrust } from 'securecall';
import { onTestFinished } from 'vitest';

/** A folder of credentials, whose files are overwritten one by one, or swapped together as Kubernetes does it. */
export async function credentialFolder(first, { swap = false } = {}) {
  const folder = await mkdtemp(join(tmpdir(), 'securecall-rotation-'));
  onTestFinished(() => rm(folder, { recursive: true, force: true }));
  const path = (name) => join(folder, name);
  const contents = {};
  let version = 0;

  async function write(changed) {
    Object.assign(contents, changed);
    if (!swap) {
      for (const [name, content] of Object.entries(changed)) await writeFile(path(name), content);
      return;
    }
    const data = `..${++version}`;
    await mkdir(path(data));
    for (const [name, content] of Object.entries(contents)) await writeFile(join(folder, data, name), content);
    await symlink(data, path('..data_tmp'));
    await rename(path('..data_tmp'), path('..data'));
    await rm(path(`..${version - 1}`), { recursive: true, force: true });
  }
  await write(first);
  if (swap) for (const name of Object.keys(first)) await symlink(join('..data', name), path(name));

  const log = [];
  const note = (_, message) => log.push(message);
  const logger = { debug: note, info: note, warn: note, error: note };
  const identity = first.cert && (await loadIdentity({ cert: path('cert'), key: path('key'), logger }));
  const trust = first.roots && (await loadTrust(path('roots'), { logger, ...(first.crl && { crl: path('crl') }) }));
  onTestFinished(() => [identity, trust].forEach((each) => each?.close()));
  return { path, write, identity, trust, log };
}

/** Keeps calls in flight until it is stopped. `more(n)` waits until each of its loops has made `n` further calls. */
export function steadyLoad(tasks) {
  const failures = [];
  const counts = tasks.map(() => 0);
  let running = true;
  const pause = () => new Promise((resume) => setTimeout(resume, 2));
  const loops = tasks.map(async (task, index) => {
    while (running) {
      await task().catch((error) => failures.push(`${error.code} ${error.reason}: ${error.message}`));
      counts[index]++;
      // The loops take turns to rest, so that some call is nearly always under way and no core is kept busy.
      await pause();
    }
  });
  const stop = () => ((running = false), Promise.all(loops));
  onTestFinished(stop);
  async function more(calls = 5) {
    const goals = counts.map((count) => count + calls);
    while (counts.some((count, index) => count < goals[index])) await pause();
  }
  return { failures, more, stop };
}
