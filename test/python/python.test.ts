import { execFile } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { byReference, createRegistry, createServer } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { beforeAll, expect, it } from 'vitest';
import { describeWith, works } from '../support/programs.js';
import { id, identityOf, issuer, mirror, pki } from '../support/world.js';

const python = ['python3', '/usr/bin/python3'].find((command) => works(command, '-c', 'import msgpack, websockets'));

describeWith(
  'python3 with websockets and msgpack',
  python,
  'a Python client written from docs/reference/protocol.md',
  () => {
    let seen, received;
    const bank = {
      ...mirror(),
      echo: (value) => (received = value),
      fail: () => Promise.reject(Object.assign(new RangeError('too much'), { code: 'OVERDRAWN' })),
      open: () => byReference({ balance: () => 7 }, { methods: { balance: {} } }),
      async *count(end) {
        for (let n = 0; n < end; n++) yield n;
      },
    };

    beforeAll(async () => {
      const directory = await mkdtemp(join(tmpdir(), 'securecall-python-'));
      const server = await createServer({ identity: await identityOf('server'), trust: pki.trust, jwt: [issuer.jwt] });
      try {
        const methods = { whoami: {}, echo: {}, fail: {}, count: {}, open: { allow: [id('alice')] } };
        await (await createRegistry(server)).bind('bank', server.exportObject(bank, { methods }));
        const saved = async (name, authority) => {
          const { cert, key } = await authority.issue(name);
          await writeFile(join(directory, name), key + cert);
          return join(directory, name);
        };
        const settings = {
          url: server.endpoints[0],
          ca: pki.caPem,
          identities: { alice: await saved('alice', pki), stranger: await saved('stranger', await createTestPki()) },
          tokens: {
            bob: await issuer.token('bob'),
            carol: await issuer.token('carol'),
            expired: await issuer.token('bob', { expiresInMs: -60_000 }),
          },
        };
        // Later versions of websockets take a proxy from the environment.
        const options = { env: { ...process.env, no_proxy: '*' }, timeout: 50_000 };
        const running = promisify(execFile)(python, ['-B', join(import.meta.dirname, 'visit.py')], options);
        running.child.stdin.end(JSON.stringify(settings));
        seen = JSON.parse((await running).stdout);
      } finally {
        await server.close({ graceMs: 0 });
        await rm(directory, { recursive: true });
      }
    });

    it('looks a name up and calls, by certificate and by token', () => {
      expect([seen.certificate.name, seen.token.name]).toEqual([id('alice'), issuer.principal('bob')]);
    });

    it('sends and receives tagged values', () => {
      const plain = [null, 1.5, 'é😀', Uint8Array.of(0, 255)];
      expect(received).toEqual([
        ...plain,
        5n,
        -(2n ** 70n),
        new Date(1e12),
        new Set([1]),
        new Map([[1, 'a']]),
        { $: 'b' },
      ]);
      expect(seen['round trip']).toBe(true);
    });

    it('reads a stream that is longer than its credit, and calls a returned object', () => {
      expect(seen.stream).toEqual(Array.from({ length: 100 }, (_, n) => n));
      expect(seen.loan).toBe(7);
    });

    it("gets the application's error", () => {
      const error = { name: 'RangeError', message: 'too much', code: 'OVERDRAWN' };
      expect(seen.thrown).toMatchObject({ code: 'INTERNAL', outcome: 'ran', thrown: true, error });
    });

    it.each([
      ['anonymous', 'UNAUTHENTICATED', 'anonymous'],
      ['untrusted certificate', 'UNAUTHENTICATED', 'certificate-untrusted'],
      ['expired token', 'UNAUTHENTICATED', 'token-expired'],
      ['renewal as another', 'UNAUTHENTICATED', 'renewal-mismatch'],
      ['logged out', 'UNAUTHENTICATED', 'unknown-login'],
      ['not allowed', 'ACCESS_DENIED', 'not-allowed'],
      ['binding', 'ACCESS_DENIED'],
      ['unlisted method', 'NO_SUCH_METHOD', 'no-such-method'],
      ['released loan', 'NO_SUCH_OBJECT', 'no-such-object'],
      ['missing name', 'NOT_BOUND'],
    ])('is refused where it should be: %s', (step, code, reason) => {
      expect(seen[step]).toMatchObject({ code, outcome: 'not-run', ...(reason && { reason }) });
    });
  },
);
