// The releases, built from git history, for tests that today's code keeps its promises to them.
//
//   describeWithRelease('a result', () => {
//     it.each(PAIRINGS)('reaches a $client client from a $server server', async (pairing) => {
//       const [near, far] = [await version(pairing.client), await version(pairing.server)];
//       const ref = (await far.startServer()).exportObject({ one: () => 1 }, { methods: { one: {} } });
//       expect(await (await near.startClient('alice')).stub(near.refFrom(ref)).one()).toBe(1);
//     });
//   });
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { build } from 'esbuild';
import { describe, it, onTestFinished } from 'vitest';
import { built, sharedFolder } from './built.js';
import { works } from './programs.js';
import { identityOf, issuer, pki } from './world.js';

const COMMITS = {
  '0.1': '6921027af51ed78b2dcc61d3ddd2d8ab9d4c2b28',
  '0.2': '6fe5e104b3278851458fb0340a86920e29615a28',
};
const root = resolve(import.meta.dirname, '../..');

type Release = keyof typeof COMMITS;
type Which = Release | 'current';
const versions = new Map<Which, ReturnType<typeof loadVersion>>();

export const RELEASES = Object.keys(COMMITS) as Release[];

/** A client and a server, one of this release and one of today, both ways round. */
export const pairingsWith = (release: Release) =>
  [
    { client: release, server: 'current' },
    { client: 'current', server: release },
  ] as const;

/** The same for every release. */
export const PAIRINGS = RELEASES.flatMap(pairingsWith);

/** A suite that needs the releases. It is skipped with the reason where history is missing, as in a shallow clone. */
export function describeWithRelease(title: string, body: () => void) {
  const missing = Object.values(COMMITS).find(
    (commit) => !works('git', '-C', root, 'cat-file', '-e', `${commit}^{tree}`),
  );
  if (!missing) return describe(title, body);
  const reason = `the git history lacks a release, commit ${missing.slice(0, 7)}; try git fetch --unshallow`;
  return it(`${title} (${reason})`, (context) => {
    console.warn(`Skipped, since ${reason}.`);
    context.skip(reason);
  });
}

/** Such a suite, once for each release. */
export function describeEachRelease(title: string, body: (release: Release) => void) {
  for (const release of RELEASES) describeWithRelease(`${title} (${release})`, () => body(release));
}

/** All of a release's files, and its `dist`. It runs on the dependencies that are installed today. */
const buildRelease = (release: Release) =>
  sharedFolder(`release-${release}`, async (folder) => {
    // With an index of its own, git leaves the working copy's alone.
    const options = { cwd: root, env: { ...process.env, GIT_INDEX_FILE: `${folder}.index` } };
    execFileSync('git', ['read-tree', COMMITS[release]], options);
    execFileSync('git', ['checkout-index', '--all', `--prefix=${folder}/`], options);
    await build({ absWorkingDir: folder, entryPoints: ['src/**/*.ts'], outdir: 'dist', target: 'es2023' });
  });

/**
 * One version of the package, with servers and clients as world.ts gives them, on the same PKI and issuer.
 * Hand a version only its own objects and plain data, as if it ran in another process.
 */
export function version(which: Which) {
  if (!versions.has(which)) versions.set(which, loadVersion(which));
  return versions.get(which)!;
}

async function loadVersion(which: Which) {
  const folder = which === 'current' ? built : await buildRelease(which);
  const { exports, bin } = JSON.parse(readFileSync(join(folder, 'package.json'), 'utf8'));
  const load = (entry: string) => import(join(folder, exports[entry].default));
  const library = await load('.');
  const trust = await library.loadTrust(pki.caPem);
  const identities = new Map();
  async function identity(name: string) {
    const { certPem, keyPem } = (await identityOf(name)).current;
    if (!identities.has(name)) identities.set(name, library.loadIdentity({ cert: certPem, key: keyPem }));
    return identities.get(name);
  }
  return {
    /** What `import('securecall')` gives. */
    library,
    /** Imports another entry, such as `'./etcd'`. */
    load,
    /** Where its `package.json` is. */
    folder,
    /** The path of its command, for Node to run. */
    command: join(folder, bin.securecall),
    /** Its own copy of a reference of either version, by way of JSON. */
    refFrom: (ref: object) => library.RemoteRef.fromJSON(JSON.parse(JSON.stringify(ref))),
    async startServer(options = {}, name = 'server') {
      const server = await library.createServer({
        identity: await identity(name),
        trust,
        jwt: [issuer.jwt],
        ...options,
      });
      onTestFinished(() => server.close({ graceMs: 0 }));
      return server;
    },
    async startClient(name?: string, options = {}) {
      const client = library.createClient({ trust, ...(name && { identity: await identity(name) }), ...options });
      onTestFinished(() => client.close());
      return client;
    },
  };
}
