// list, describe, call and explain.
import { execFileSync } from 'node:child_process';
import { readFileSync } from 'node:fs';
import { join } from 'node:path';
import { byReference, createRegistry, currentCall, defineContract } from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { freePorts } from '../support/etcd.js';
import { describeWith, works } from '../support/programs.js';
import { NOTATION_PAIRS } from '../support/notation.js';
import { gate, id, issuer, mirror, pki, startServer } from '../support/world.js';
import { CA, flagsFor, folder, HOSTILE, securecall, start, UNPRINTABLE, write } from './command.js';

const ALICE = [...CA, ...(await flagsFor('alice'))];
const read = (name) => readFileSync(join(folder, name), 'utf8');

/** Serves an object under a name, and gives its URL. */
async function serve(impl, methods = {}, { name = 'thing', ...options } = {}) {
  const server = await startServer(options);
  const all = { ...Object.fromEntries(Object.keys(impl).map((method) => [method, {}])), ...methods };
  await (await createRegistry(server)).bind('thing', server.exportObject(impl, { name, methods: all }));
  return `//127.0.0.1:${server.port}/thing`;
}

const nameIn = ({ stdout, stderr }) => (stdout ? JSON.parse(stdout).name : stderr);

describe('list and describe', () => {
  it('list prints URLs that the other subcommands take', async () => {
    const url = await serve(mirror());
    const registry = url.replace('/thing', '');
    expect(await securecall('list', registry, CA)).toMatchObject({ code: 0, stdout: `${url}\n` });
    expect(JSON.parse((await securecall('list', registry, CA, '--json')).stdout)).toEqual([url]);
  });

  it('list takes host:port and wss:// URLs, also with a path', async () => {
    const url = await serve(mirror());
    const address = url.slice(2, -'/thing'.length);
    const withPath = (await serve(mirror(), {}, { path: '/rpc' })).replace('/thing', '/rpc');
    const runs = await Promise.all(
      [address, `wss://${address}`, `wss:${withPath}`].map((at) => securecall('list', at, CA)),
    );
    expect(runs.map(({ stdout }) => stdout)).toEqual([`${url}\n`, `${url}\n`, '///thing\n']);
  });

  it('describe shows each method with its constraints', async () => {
    const rates = { allow: 'anyone', idempotent: true, require: ['Delegation.NO'] };
    const url = await serve({ rates() {}, pay() {} }, { rates, pay: { prefer: ['Delegation.YES'] } });
    expect((await securecall('describe', url, CA)).stdout.split('\n').slice(2)).toEqual([
      '',
      'rates(), idempotent',
      '  require  Delegation.NO',
      '  dormant  Delegation.NO',
      '',
      'pay()',
      '  require  ClientAuthentication.YES',
      '  prefer   Delegation.YES',
      '',
    ]);
    const [{ methods }] = JSON.parse((await securecall('describe', url, CA, '--json')).stdout);
    expect(methods[1]).toMatchObject({ name: 'pay', require: ['ClientAuthentication.YES'], idempotent: false });
  });
});

it("shows a contract's parameters, and the issues of arguments that do not fit them", async () => {
  const contract = defineContract('Bank', {
    pay: { args: [z.object({ to: z.string('to whom?') }), z.bigint('how much?')], result: z.string() },
  });
  const server = await startServer();
  await (await createRegistry(server)).bind('bank', server.exportObject({ pay: () => 'paid' }, { contract }));
  const url = `//127.0.0.1:${server.port}/bank`;
  expect((await securecall('describe', url, CA)).stdout).toContain('\npay({ to: string }, bigint) => string\n');
  expect((await securecall('call', url, 'pay', '{}', ALICE)).stderr).toContain(
    '\nissue: args[0].to: to whom?\nissue: args[1]: how much?\n',
  );
  const { stderr } = await securecall('call', url, 'pay', '{"to":"bob"}', ALICE, '--json');
  expect(JSON.parse(stderr).error.issues).toEqual([{ path: [1], message: 'how much?' }]);
});

describe('call', () => {
  it('carries what JSON lacks in both directions', async () => {
    let received;
    const url = await serve({ echo: (...args) => (received = args) });
    const written = NOTATION_PAIRS.map(([json]) => JSON.stringify(json));
    const { stdout } = await securecall('call', url, 'echo', written, ALICE, '--json');
    expect(received).toEqual(NOTATION_PAIRS.map(([, value]) => value));
    expect(stdout).toBe(`[${written}]\n`);
  });

  it('takes arguments from files and standard input, sends streams, and prints references', async () => {
    const url = await serve({
      async gather(first, second, stream) {
        const items = [first, second];
        for await (const item of stream) items.push(item);
        return { items, next: byReference({ more() {} }, { methods: { more: {} } }) };
      },
    });
    const file = write('first.json', Buffer.from('\uFEFF"ü"\r\n', 'utf16le'));
    const args = ['call', url, 'gather', `@${file}`, '@-', '{"$stream":[3,4]}', ALICE];
    const { stdout } = await start(args, { input: '2\n' }).ended;
    expect(JSON.parse(stdout)).toMatchObject({ items: ['ü', 2, 3, 4], next: { $ref: { version: 1 } } });
  });

  it.each([
    ['alice', `as in '"alice"'`],
    ['[9007199254740993]', '"$bigint"'],
    ['{"$bigInt":"1"}', 'did you mean "$bigint"'],
    ['{"$binary":["Int16Array","AQ=="]}', 'write it like'],
    ['{"$date":"2030-02-30"}', 'write it like'],
    ['{"$bytes":"a b"}', 'base64'],
  ])('refuses the argument %s before it connects', async (argument, problem) => {
    const result = await securecall('call', 'not://a/url', 'echo', '1', argument);
    expect(result).toMatchObject({ code: 2, text: expect.stringContaining(problem) });
    expect(result.text).toContain('argument 2');
  });

  it('prints a stream line by line as it comes, and then its error', async () => {
    const { open, opened } = gate();
    const url = await serve({
      async *count() {
        yield { n: 1n };
        await opened;
        yield 2;
        throw new RangeError('out of numbers');
      },
    });
    const { output, ended } = start(['call', url, 'count', ALICE]);
    await expect.poll(() => output.stdout).toBe('{"n":{"$bigint":"1"}}\n');
    open();
    expect(await ended).toMatchObject({
      code: 1,
      stdout: '{"n":{"$bigint":"1"}}\n2\n',
      stderr: 'error: RangeError: out of numbers\n',
    });
  });

  it('ends quietly when its reader has seen enough', async () => {
    const url = await serve({
      async *forever() {
        for (;;) yield 'x'.repeat(1000);
      },
    });
    const { child, ended } = start(['call', url, 'forever', ALICE]);
    child.stdout.once('data', () => child.stdout.destroy());
    expect(await ended).toMatchObject({ code: 0, stderr: '' });
  });

  it('has an exit code for each kind of failure, and the error as JSON', async () => {
    const impl = { fail: () => Promise.reject(Object.assign(new Error('no'), { code: 'E1' })), secret() {} };
    const url = await serve(impl, { secret: { allow: [id('bob')] } });
    const outcomeOf = async (...args) => {
      const { code, stdout, stderr } = await securecall('call', ...args, '--json');
      return [code, stdout + JSON.parse(stderr).error.code];
    };
    expect(await outcomeOf(url, 'fail', ALICE)).toEqual([1, 'E1']);
    expect(await outcomeOf(url.slice(2), 'fail')).toEqual([2, 'INVALID_ARGUMENT']);
    expect(await outcomeOf(`//127.0.0.1:${await freePorts(1)}/thing`, 'fail', ALICE)).toEqual([3, 'CONNECT_FAILED']);
    expect(await outcomeOf(url, 'secret', ALICE)).toEqual([4, 'ACCESS_DENIED']);
    expect(await outcomeOf(`${url}s`, 'fail', ALICE)).toEqual([5, 'NOT_BOUND']);
  });

  it('reaches a registry by its endpoint, and without TLS only when told to', async () => {
    const server = await startServer({ tls: false, path: '/rpc' });
    const ref = server.exportObject(mirror(), { methods: { whoami: { allow: 'anyone' } } });
    await (await createRegistry(server)).bind('thing', ref);
    const call = ['call', 'thing', 'whoami', '--registry', server.endpoints[0]];
    expect(await securecall(call)).toMatchObject({ code: 4, text: expect.stringContaining('--allow-plaintext') });
    expect(nameIn(await securecall(call, '--allow-plaintext'))).toBe('anonymous');
  });

  it('exits with 6 when the connection is lost while the method runs', async () => {
    const server = await startServer();
    const hang = () => new Promise(() => void server.close({ graceMs: 0 }));
    await (await createRegistry(server)).bind('thing', server.exportObject({ hang }, { methods: { hang: {} } }));
    const result = await securecall('call', `//127.0.0.1:${server.port}/thing`, 'hang', ALICE);
    expect(result).toMatchObject({ code: 6, text: expect.stringContaining('may have run') });
  });

  it('follows --require, and delegates only with --delegate-to', async () => {
    const url = await serve(
      { ...mirror(), act: () => currentCall().caller.principals[1] },
      {
        whoami: { allow: 'anyone' },
        act: { require: ['Delegation.YES'] },
      },
    );
    expect(nameIn(await securecall('call', url, 'whoami', ALICE, '--require', 'ClientAuthentication.NO'))).toBe(
      'anonymous',
    );
    expect(await securecall('call', url, 'act', ALICE)).toMatchObject({
      code: 4,
      text: expect.stringContaining('--delegate-to'),
    });
    expect((await securecall('call', url, 'act', ALICE, '--delegate-to', id('server'))).stdout).toBe(
      `"${id('alice')}"\n`,
    );
  });
});

describe('credentials', () => {
  it('come from the environment as paths or content, and a flag wins', async () => {
    const url = await serve(mirror());
    const env = {
      SECURECALL_CA: 'ca.crt',
      SECURECALL_CERT: read('alice.crt').replaceAll('\n', '\\n'),
      SECURECALL_KEY: Buffer.from(read('alice.key')).toString('base64'),
      SECURECALL_PKCS12: '',
    };
    expect(nameIn(await start(['call', url, 'whoami'], { env }).ended)).toBe(id('alice'));
    const { cert, key } = await pki.issue('bob');
    const both = write('bob.pem', Buffer.from(`\uFEFF${(key + cert).replaceAll('\n', '\r\n')}`, 'utf16le'));
    expect(nameIn(await start(['call', url, 'whoami', '--cert', both], { env }).ended)).toBe(id('bob'));
  });

  it('include a token, from a file or the environment', async () => {
    const [url, token] = [await serve(mirror()), await issuer.token('carol')];
    const file = write('carol.jwt', `Bearer ${token}\r\n`);
    expect(nameIn(await securecall('call', url, 'whoami', CA, '--token-file', file))).toBe(issuer.principal('carol'));
    const opaque = await start(['call', url, 'whoami', CA], { env: { SECURECALL_TOKEN: 's3cret' } }).ended;
    expect(opaque).toMatchObject({ code: 2, text: expect.stringMatching(/^(?!.*s3cret).*SECURECALL_TOKEN/) });
    const env = { SECURECALL_TOKEN: token };
    expect(nameIn(await start(['call', url, 'whoami', CA], { env }).ended)).toBe(issuer.principal('carol'));
  });

  it('that are swapped or missing are named, with the flag to give', async () => {
    const url = await serve(mirror());
    const swapped = await securecall('call', url, 'whoami', CA, '--cert', 'alice.key', '--key', 'alice.crt');
    expect(swapped).toMatchObject({ code: 2, text: expect.stringContaining('swapped: "alice.key"') });
    expect(await securecall('call', url, 'whoami', CA)).toMatchObject({
      code: 4,
      text: expect.stringContaining('--token-file'),
    });
    expect(await securecall('call', url, 'whoami')).toMatchObject({ code: 3, text: expect.stringContaining('--ca') });
  });

  describeWith('openssl', works('openssl', 'version'), 'made by openssl', () => {
    const openssl = (words) => execFileSync('openssl', words.split(' '), { cwd: folder });

    it('work as legacy PKCS#12, PKCS#7 and DER, with a passphrase from a file or the environment', async () => {
      const url = await serve(mirror());
      openssl('pkcs12 -export -legacy -in alice.crt -inkey alice.key -out alice.p12 -passout pass:pä€');
      openssl('crl2pkcs7 -nocrl -certfile ca.crt -outform DER -out ca.p7b');
      openssl('x509 -in alice.crt -outform DER -out alice.der');
      openssl('pkcs8 -topk8 -in alice.key -outform DER -out alice.p8 -passout pass:word');
      const call = ['call', url, 'whoami', '--ca', 'ca.p7b'];
      const passphrase = write('passphrase', Buffer.from('\uFEFFpä€\r\n', 'utf16le'));
      expect(nameIn(await securecall(call, '--pkcs12', 'alice.p12', '--passphrase-file', passphrase))).toBe(
        id('alice'),
      );
      const env = { SECURECALL_PASSPHRASE: 'word' };
      expect(nameIn(await start([call, '--cert', 'alice.der', '--key', 'alice.p8'], { env }).ended)).toBe(id('alice'));
      const wrong = await start([call, '--pkcs12', 'alice.p12'], { env }).ended;
      expect(wrong).toMatchObject({ code: 2, text: expect.stringContaining('"alice.p12" is wrong') });
    });
  });
});

describe('explain', () => {
  it('shows every offer in 80 columns without calling the method', async () => {
    const impl = mirror();
    const url = await serve(impl, { whoami: { prefer: ['Delegation.YES'] } });
    const { code, stdout, text } = await securecall('explain', url, 'whoami', ALICE, '--delegate-to', id('server'));
    expect([code, impl.calls]).toEqual([0, []]);
    expect(text).toMatch(
      / 1 0 1 .*delegating meets Delegation.YES 2 0 0 .* - 0 - .*anonymous.*ruled out: .*min 0, max 1/,
    );
    expect(stdout.split('\n').filter((line) => line.length > 80)).toEqual([]);
    const json = JSON.parse((await securecall('explain', url, 'whoami', ALICE, '--json')).stdout);
    expect([json.attempts.length, json.rejected.length, json.maxPreferenceTypes]).toEqual([1, 2, 0]);
  });

  it('still shows the table when no offer is left, and knows no method that does not exist', async () => {
    const url = await serve(mirror());
    const args = ['explain', url, 'whoami', ALICE, '--require', '{"ClientMaxPrincipalType":["jwt"]}'];
    const { code, text } = await securecall(...args);
    expect(code).toBe(4);
    expect(text).toMatch(/certificate.*ruled out: does not meet ClientMaxPrincipalType.*Refused no offer meets/);
    expect(JSON.parse((await securecall(...args, '--json')).stdout)).toMatchObject({
      attempts: [],
      rejected: { length: 3 },
    });
    expect(await securecall('explain', url, 'whoam', CA)).toMatchObject({
      code: 5,
      text: expect.stringContaining('"whoami"'),
    });
  });
});

it("prints a peer's text as text, and in JSON without loss", async () => {
  const impl = {
    [HOSTILE]() {},
    say: () => ({ [HOSTILE]: HOSTILE }),
    fail: () => Promise.reject(Object.assign(new Error(HOSTILE), { name: HOSTILE, code: HOSTILE })),
  };
  const prefer = [{ ClientMinPrincipal: [`jwt:i#${HOSTILE}`] }];
  const url = await serve(impl, { say: { prefer } }, { name: HOSTILE });
  const commands = [
    ['call', url, 'say'],
    ['call', url, 'fail'],
    ['describe', url],
    ['explain', url, 'say'],
    ['doctor', url],
  ];
  const results = [];
  for (const command of commands) results.push(await securecall(command, ALICE));
  for (const { stdout, stderr } of results) {
    expect(stdout + stderr).toContain('forged');
    expect(stdout + stderr).not.toMatch(UNPRINTABLE);
    expect(stdout + stderr).not.toMatch(/^error: forged/m);
  }
  expect(JSON.parse(results[0].stdout)).toEqual({ [HOSTILE]: HOSTILE });
});
