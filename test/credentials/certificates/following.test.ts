import { execFile } from 'node:child_process';
import { renameSync, rmSync, symlinkSync } from 'node:fs';
import { promisify } from 'node:util';
import { loadIdentity, loadTrust } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, it, vi } from 'vitest';
import { reasonOf, recordingLogger, workshop } from './workshop.js';

const { path, write } = workshop();
const pki = await createTestPki();
const [alice, bob] = [await pki.issue('alice'), await pki.issue('bob')];
const files = (folder, { cert, key }) => ({
  cert: write(`${folder}/tls.crt`, cert),
  key: write(`${folder}/tls.key`, key),
});
const nameOf = (identity) => identity.principals[1].split('/').at(-1);

describe.concurrent('credentials that follow their files', () => {
  it('keep the old pair while only half of the new one is written, and say so once', async ({ expect }) => {
    const [logger, changed] = [recordingLogger(), vi.fn()];
    const identity = await loadIdentity({ ...files('half', alice), logger });
    identity.onChange(changed);
    write('half/tls.crt', bob.cert);
    await expect.poll(() => logger.lines).toMatchObject([{ level: 'warn', reason: 'key-mismatch' }]);
    expect([nameOf(identity), identity.current.keyPem]).toEqual(['alice', alice.key]);
    write('half/tls.key', bob.key);
    await expect.poll(() => nameOf(identity)).toBe('bob');
    expect(identity.current.keyPem).toBe(bob.key);
    expect(changed).toHaveBeenCalledOnce();
    expect(logger.lines.map(({ level }) => level)).toEqual(['warn', 'info']);
    identity.close();
  });

  it('notice a symlink swap, as Kubernetes makes it', async ({ expect }) => {
    files('pod/..v1', alice);
    files('pod/..v2', bob);
    symlinkSync('..v1', path('pod/..data'));
    for (const name of ['tls.crt', 'tls.key']) symlinkSync(`..data/${name}`, path(`pod/${name}`));
    const identity = await loadIdentity({ cert: path('pod/tls.crt'), key: path('pod/tls.key') });
    symlinkSync('..v2', path('pod/..data_tmp'));
    renameSync(path('pod/..data_tmp'), path('pod/..data'));
    await expect.poll(() => nameOf(identity)).toBe('bob');
    identity.close();
  });

  it('take up a certificate that was written just before it became valid', async ({ expect }) => {
    const identity = await loadIdentity(files('early', alice));
    files('early', await pki.issue('carol', { notBefore: Date.now() + 2500 }));
    await expect.poll(() => nameOf(identity), { timeout: 45_000 }).toBe('carol');
    identity.close();
  });

  it('follow a folder that gains a root, gains a revocation and loses a root', async ({ expect }) => {
    const other = await createTestPki();
    const [dave, erin] = [await other.identity('dave'), await pki.identity('erin')];
    write('roots/first.crt', pki.caPem);
    const trust = await loadTrust(path('roots'), { crl: write('roots.crl', await pki.crl([])) });
    const standings = () => [dave, erin].map(({ current }) => reasonOf(trust.standingOf(current, Date.now())));
    expect(standings()).toEqual(['certificate-untrusted', 'ok']);
    write('roots/second.crt', other.caPem);
    await expect.poll(standings).toEqual(['ok', 'ok']);
    write('roots.crl', await pki.crl([erin]));
    await expect.poll(standings).toEqual(['ok', 'certificate-revoked']);
    rmSync(path('roots/second.crt'));
    await expect.poll(standings).toEqual(['certificate-untrusted', 'certificate-revoked']);
    trust.close();
  });

  it('keep a revocation when its file goes missing', async ({ expect }) => {
    const frank = await pki.identity('frank');
    const trust = await loadTrust(pki.caPem, { crl: write('gone.crl', await pki.crl([frank])), watch: false });
    rmSync(path('gone.crl'));
    await expect(trust.reload()).rejects.toMatchObject({ reason: 'file-unreadable' });
    expect(reasonOf(trust.standingOf(frank.current, Date.now()))).toBe('certificate-revoked');
  });

  it('change only on reload() when closed or told not to watch', async ({ expect }) => {
    const paths = files('still', alice);
    const [closed, unwatched] = [await loadIdentity(paths), await loadIdentity({ ...paths, watch: false })];
    const watched = await loadIdentity(paths);
    closed.close();
    const before = unwatched.current;
    await unwatched.reload();
    expect(unwatched.current).toBe(before);
    files('still', bob);
    await expect.poll(() => nameOf(watched)).toBe('bob');
    expect([closed, unwatched].map(nameOf)).toEqual(['alice', 'alice']);
    await unwatched.reload();
    expect(nameOf(unwatched)).toBe('bob');
    watched.close();
  });

  it('load without node-forge, let go of an identity that nobody holds, and let the process end', async ({
    expect,
  }) => {
    const script = `
      import { createRequire } from 'node:module';
      import { setTimeout } from 'node:timers/promises';
      import { loadIdentity } from ${JSON.stringify(new URL('../../../src/credentials/certificates/index.ts', import.meta.url))};
      const paths = ${JSON.stringify(files('child', alice))};
      globalThis.kept = await loadIdentity(paths);
      const dropped = await loadIdentity(paths).then((identity) => new WeakRef(identity.current));
      for (let tries = 0; tries < 200 && dropped.deref(); tries++) await setTimeout(10).then(() => gc());
      const loaded = Object.keys(createRequire(import.meta.url).cache);
      console.log(JSON.stringify({ collected: !dropped.deref(), forge: loaded.some((name) => name.includes('node-forge')) }));`;
    const args = ['--expose-gc', '--import', 'tsx', write('child.mjs', script)];
    const { stdout } = await promisify(execFile)(process.execPath, args);
    expect(JSON.parse(stdout)).toEqual({ collected: true, forge: false });
  });
});
