// The subcommands that need no server.
import { X509Certificate } from 'node:crypto';
import { existsSync, mkdirSync, readFileSync, statSync } from 'node:fs';
import { join } from 'node:path';
import { createClient, createServer, loadIdentity, loadTrust } from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { mirror, startClient, startServer } from '../support/world.js';
import { folder, HOSTILE, securecall, UNPRINTABLE, write } from './command.js';

const at = (path) => join(folder, path);
const read = (path) => readFileSync(at(path), 'utf8');
const modeOf = (path) => statSync(at(path)).mode & 0o777;

describe('the command line', () => {
  it.each([
    'certs',
    'token',
    'registry',
    'list',
    'describe',
    'call',
    'explain',
    'doctor',
    'check',
    'policy learn',
    'policy diff',
    'openapi',
  ])('has help for %s, with examples and --json, in 80 columns', async (name) => {
    const { code, stdout } = await securecall(name.split(' '), '--help');
    expect(code).toBe(0);
    expect(stdout).toMatch(new RegExp(`--json[^]*Examples:\n.*securecall ${name} `));
    expect(stdout.split('\n').filter((line) => line.length > 80)).toEqual([]);
  });

  it('lists its exit codes when given nothing, and suggests the subcommand that was meant', async () => {
    expect(await securecall()).toMatchObject({ code: 2, stderr: expect.stringContaining('6  no answer') });
    expect(await securecall('docter')).toMatchObject({
      code: 2,
      text: expect.stringContaining('Did you mean doctor?'),
    });
  });

  const jwt = 'eyJhbGciOiJFUzI1NiJ9.eyJzdWIiOiJzM2NyZXQifQ.c2ln';
  it.each([
    ['--passphrase=s3cret', 's3cret'],
    ['-ps3cret', 's3cret'],
    [`--token-file=${jwt}`, jwt],
    ['--key=-----BEGIN PRIVATE KEY-----\nczNjcmV0\n-----END PRIVATE KEY-----', 'czNjcmV0'],
  ])('takes no secret as an argument, and does not repeat one (%#)', async (argument, secret) => {
    const { code, text } = await securecall('list', 'not a url', argument);
    expect(code).toBe(2);
    expect(text).toMatch(/unknown option|takes a path/);
    expect(text).not.toContain(secret);
  });
});

describe('certs', () => {
  it('adds each --host to the loopback names, and writes nothing if one is no host', async () => {
    await securecall('certs', 'bank', '--dir', 'hosts', '--host', 'bank.internal', '--host', '10.0.0.5');
    const { subjectAltName } = new X509Certificate(read('hosts/bank.crt'));
    for (const name of ['DNS:localhost', 'DNS:bank.internal', 'IP Address:10.0.0.5'])
      expect(subjectAltName).toContain(name);
    const refused = await securecall('certs', 'bank', '--dir', 'no-hosts', '--host', 'bank:1099');
    expect(refused).toMatchObject({ code: 2, text: expect.stringContaining('neither a host name nor an IP address') });
    expect(existsSync(at('no-hosts'))).toBe(false);
  });

  it('issues identities that call each other on both loopback addresses and localhost, with private keys', async () => {
    const { code, stdout } = await securecall('certs', 'bank', 'alice', '--dir', 'one', '--json');
    expect(code).toBe(0);
    const { ca, identities } = JSON.parse(stdout);
    expect([ca, ...identities].map(({ key }) => modeOf(key))).toEqual([0o600, 0o600, 0o600]);
    const [bank, alice] = await Promise.all(
      identities.map(({ cert, key }) => loadIdentity({ cert: at(cert), key: at(key), watch: false })),
    );
    expect(bank.current.chain[0].subjectAltName).toMatch(/DNS:localhost.*127\.0\.0\.1.*0:0:0:0:0:0:0:1/);
    const trust = await loadTrust(at(ca.cert), { watch: false });
    const server = await createServer({ identity: bank, trust });
    const client = createClient({ identity: alice, trust });
    onTestFinished(() => client.close().then(() => server.close()));
    const stub = client.stub(server.exportObject(mirror(), { methods: { whoami: {} } }));
    expect((await stub.whoami()).name).toBe('spiffe://dev.test/alice');
  });

  it('overwrites only when forced, and keeps the CA even then', async () => {
    await securecall('certs', 'alice', '--dir', 'two');
    const before = [read('two/ca.key'), read('two/alice.key')];
    expect(await securecall('certs', 'alice', '--dir', 'two')).toMatchObject({
      code: 2,
      text: expect.stringContaining('--force'),
    });
    expect(read('two/alice.key')).toBe(before[1]);
    expect((await securecall('certs', 'alice', '--dir', 'two', '--force')).stdout).toContain('CA (kept)');
    expect(read('two/ca.key')).toBe(before[0]);
    expect(read('two/alice.key')).not.toBe(before[1]);
  });

  it("takes its names from the folder's pki.json, and otherwise asks for some", async () => {
    expect(await securecall('certs')).toMatchObject({ code: 2, text: expect.stringContaining('name the identities') });
    mkdirSync(at('three'));
    write('three/pki.json', '{ "version": 1, "names": ["carol"], "trustDomain": "shop.test" }');
    expect((await securecall('certs', '--dir', 'three')).stdout).toContain('spiffe://shop.test/carol');
  });
});

describe('token', () => {
  it('signs tokens, run after run, that a server accepts with the key set', async () => {
    const [first, second] = await Promise.all([
      securecall('token', 'alice', '--audience', 'bank', '--claims', '{"role":"teller"}'),
      securecall('token', 'bob', '--audience', 'bank', '--out', 'bob.jwt', '--json'),
    ]);
    const { issuer, jwks } = JSON.parse(second.stdout);
    const server = await startServer({ jwt: [{ issuer, audience: 'bank', jwks: JSON.parse(read(jwks)) }] });
    const allow = ({ claims }) => claims.role === 'teller' || claims.sub === 'bob';
    const ref = server.exportObject(mirror(), { methods: { whoami: { allow } } });
    for (const [name, token] of Object.entries({ alice: first.stdout, bob: read('bob.jwt') })) {
      expect((await (await startClient(undefined, { token })).stub(ref).whoami()).name).toBe(`jwt:${issuer}#${name}`);
    }
    expect([modeOf('certs/issuer.jwk'), modeOf('bob.jwt')]).toEqual([0o600, 0o600]);
    expect(read(jwks)).not.toContain('"d"');
  });

  it("leaves another's key set and an existing token file alone", async () => {
    write('jwks.json', 'mine');
    write('kept.jwt', 'mine');
    expect((await securecall('token', 'alice', '--dir', '.')).code).toBe(2);
    expect((await securecall('token', 'alice', '--out', 'kept.jwt')).code).toBe(2);
    expect([read('jwks.json'), read('kept.jwt')]).toEqual(['mine', 'mine']);
  });
});

describe('check', () => {
  const POLICY = `version: 1
objects:
  Bank:
    allow: authenticated
    methods:
      rates: { allow: anyone }
      transfer:
        allow: [spiffe://dev.test/tellers/*, 'jwt:https://login.test#*']
        actors: [spiffe://dev.test/gateway]
      audit:
        require: [ClientMinPrincipalType: [x500], Delegation.YES]
      close: { allow: [] }
`;

  it('shows who can call what, and passes with warnings unless strict', async () => {
    const file = write('policy.yaml', Buffer.from(`\uFEFF${POLICY.replaceAll('\n', '\r\n')}`, 'utf16le'));
    const { code, stdout } = await securecall('check', file);
    expect(code).toBe(0);
    expect(stdout.split('\n')).toEqual([
      'Bank                           rates  transfer  audit  close  (others)',
      '  anonymous                    yes    -         -      -      -',
      '  spiffe://dev.test/tellers/*  yes    yes       yes    -      yes',
      '  jwt:https://login.test#*     yes    yes       -      -      yes',
      '  any other certificate        yes    -         yes    -      yes',
      '  any other token              yes    -         -      -      yes',
      '',
      '  Actors for transfer: spiffe://dev.test/gateway',
      '',
      'policy.yaml:6: warning (anonymous): Bank.rates',
      '    the file lets anonymous callers in',
      '',
      '0 errors, 1 warning',
      '',
    ]);
    expect((await securecall('check', file, '--strict')).code).toBe(1);
  });

  it('warns of a name that only looks right, and so does policy diff', async () => {
    const denying = (name) => `version: 1\nobjects:\n  B: { allow: authenticated, deny: ['x500:CN=${name}'] }\n`;
    const [typed, pasted] = [write('typed.yaml', denying('Al Smith')), write('pasted.yaml', denying('Al\u00a0Smith'))];
    const [checked, compared] = await Promise.all([
      securecall('check', pasted, '--json', '--strict'),
      securecall('policy', 'diff', typed, pasted),
    ]);
    expect([checked.code, compared.code]).toEqual([1, 1]);
    expect(JSON.parse(checked.stdout).problems).toMatchObject([{ kind: 'misleading', source: 'pasted.yaml:3' }]);
    expect(compared.text).toContain('warning: pasted.yaml:3: this line has a no-break space');
  });

  it('warns where a public issuer that the file names lets everyone in', async () => {
    const github = 'jwt:https://token.actions.githubusercontent.com';
    const methods = {
      everyone: { allow: [`${github}#*`] },
      signedIn: { allow: 'authenticated' },
      ours: { allow: [`${github}#repo:bank/*`, 'jwt:https://login.test#*'] },
      staff: { allow: 'authenticated', require: [{ ClientMinPrincipalType: ['x500'] }] },
    };
    const file = write('public.json', JSON.stringify({ version: 1, objects: { B: { allow: [], methods } } }));
    const { code, stdout } = await securecall('check', file, '--json');
    expect(code).toBe(0);
    expect(JSON.parse(stdout).problems).toMatchObject(
      ['B.everyone', 'B.signedIn'].map((subject) => ({
        kind: 'public-issuer',
        subject,
        message: expect.stringContaining(github.slice(4)),
      })),
    );
  });

  it('takes a rule on claims, or a deny of the issuer, to keep the public out', async () => {
    const issuer = 'https://token.actions.githubusercontent.com';
    const methods = {
      ours: { allow: [{ issuer, claims: { repository_owner_id: '17' } }] },
      others: { allow: 'authenticated', deny: [{ issuer, claims: { iss: issuer } }] },
      signedIn: { allow: 'authenticated' },
    };
    const file = write('narrow.json', JSON.stringify({ version: 1, objects: { B: { allow: [], methods } } }));
    const { problems } = JSON.parse((await securecall('check', file, '--json')).stdout);
    expect(problems).toMatchObject([{ kind: 'public-issuer', subject: 'B.signedIn' }]);
  });

  it('has a row for each denied name, and for each choice of claims', async () => {
    const policy = `version: 1
objects:
  Bank:
    allow: [spiffe://d/*, { issuer: i, claims: { role: [teller, admin] } }]
    deny: [spiffe://d/eve]
    methods:
      close: { allow: [{ issuer: i, claims: { role: admin } }] }
      rates: { allow: anyone, deny: [claims: { barred: true }] }
`;
    const { code, stdout, text } = await securecall('check', write('claims.yaml', policy));
    expect(stdout.split('\n').slice(0, 9)).toEqual([
      'Bank                            close  rates  (others)',
      '  anonymous                     -      yes    -',
      '  spiffe://d/eve                -      -      -',
      '  spiffe://d/*                  -      yes    yes',
      '  i with {"role":"admin"}       yes    yes    yes',
      '  a token with {"barred":true}  -      -      -',
      '  i with {"role":"teller"}      -      yes    yes',
      '  any other certificate         -      yes    -',
      '  any other token               -      yes    -',
    ]);
    expect([code, text]).toEqual([0, expect.stringContaining('whoever is denied can call anonymously')]);
  });

  it('flags what no call can satisfy and what lies dormant, and nothing else', async () => {
    const methods = {
      clash: { allow: 'authenticated', require: ['Integrity.YES', 'ClientAuthentication.NO'] },
      mismatch: { allow: ['dns:a.test'], require: [{ ClientMaxPrincipalType: ['jwt'] }] },
      dormant: { require: [{ ClientMinPrincipal: ['dns:a.test'] }] },
      both: { allow: ['dns:a.test'], require: [{ ClientMinPrincipal: ['dns:b.test'] }] },
      plain: { allow: 'authenticated', require: ['Confidentiality.NO'] },
      toString: {},
    };
    const client = { require: ['ClientAuthentication.YES', 'Delegation.YES'], permissions: [] };
    const file = write('policy.json', JSON.stringify({ version: 1, objects: { B: { methods } }, client }));
    const { code, stdout } = await securecall('check', file, '--json');
    const { ok, problems, objects } = JSON.parse(stdout);
    expect([code, ok]).toEqual([1, false]);
    expect(problems.map(({ severity, kind, subject }) => `${severity} ${kind} ${subject}`)).toEqual([
      'error reserved-name B.toString',
      'error unsatisfiable B.clash',
      'error unsatisfiable B.mismatch',
      'warning dormant B.dormant',
      'warning anonymous B.dormant',
      'warning anonymous B.(others)',
      'error unsatisfiable client',
    ]);
    expect(problems[1].message).not.toContain('Integrity');
    expect(objects[0].callers[1]).toEqual({ caller: 'dns:a.test', access: ['no', 'no', 'yes', 'if', 'no', 'yes'] });
  });

  it('tells a bad policy, with its line, from a missing one', async () => {
    const bad = await securecall('check', write('bad.yaml', POLICY.replace('actors', 'actor')));
    expect(bad).toMatchObject({ code: 1, text: expect.stringMatching(/bad.yaml:9: .*did you mean "actors"/) });
    expect((await securecall('check', 'absent.yaml')).code).toBe(2);
  });

  it('prints the names in a file as text', async () => {
    const objects = { [HOSTILE]: { methods: { [HOSTILE]: { allow: [`jwt:i#${HOSTILE}`] } } } };
    const { stdout } = await securecall('check', write('odd.json', JSON.stringify({ version: 1, objects })));
    expect(stdout).toContain('forged');
    expect(stdout).not.toMatch(UNPRINTABLE);
    expect(stdout).not.toMatch(/^error/m);
  });
});
