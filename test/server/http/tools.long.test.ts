import { execFile } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import { expect, it, onTestFinished } from 'vitest';
import { describeWith, works } from '../../support/programs.js';
import { issuer, pki } from '../../support/world.js';
import { bank, EXPORTED } from './bank.js';
import { serveHttp, urlOf } from './caller.js';

const MODULES = fileURLToPath(new URL('../../../node_modules', import.meta.url));
const PAID = { left: { $bigint: '90' }, at: { $date: '1970-01-01T00:00:00.000Z' } };

/** A bank, and a folder with its root and alice's certificate in which to run programs. */
async function scene() {
  const { server } = await serveHttp(bank, EXPORTED);
  const cwd = await mkdtemp(join(tmpdir(), 'securecall-http-'));
  onTestFinished(() => rm(cwd, { recursive: true }));
  const write = (name, content) => writeFile(join(cwd, name), content);
  const { cert, key } = await pki.issue('alice');
  await Promise.all([write('ca.crt', pki.caPem), write('alice.pem', cert + key)]);
  const env = { ...process.env, NODE_EXTRA_CA_CERTS: join(cwd, 'ca.crt'), no_proxy: '*' };
  const run = async (command, ...args) => (await promisify(execFile)(command, args, { cwd, env })).stdout;
  return { server, url: urlOf(server), cwd, write, run };
}

it('is called by a client that oazapfts generates from the document', async () => {
  const { server, cwd, write, run } = await scene();
  await write('openapi.json', JSON.stringify(server.openapi()));
  await run(process.execPath, join(MODULES, '.bin/oazapfts'), 'openapi.json', 'bank.ts');
  const contents = `
    import * as bank from './bank.ts';
    const bob = { headers: { authorization: 'Bearer ${await issuer.token('bob')}' } };
    const pay = (amount, options) => bank.bankTransfer(['carol', { $bigint: amount }], options);
    console.log(JSON.stringify([await bank.bankRates([]), await pay('10', bob), await pay('200', bob), await pay('10')]));`;
  const stdin = { contents, resolveDir: cwd };
  await build({ stdin, bundle: true, format: 'esm', nodePaths: [MODULES], outfile: join(cwd, 'main.mjs') });
  expect(JSON.parse(await run(process.execPath, 'main.mjs'))).toMatchObject([
    { status: 200, data: { result: { EUR: 1.1 } } },
    { status: 200, data: { result: PAID } },
    { status: 422, data: { error: { class: 'Overdrawn' } } },
    { status: 401, data: { code: 'UNAUTHENTICATED' } },
  ]);
});

describeWith('curl', works('curl', '--version'), 'curl', () => {
  it('calls with a certificate, reads a stream, and learns why an upload is refused', async () => {
    const { url, write, run } = await scene();
    const flags = ['-sS', '--cacert', 'ca.crt', '--cert', 'alice.pem', '-H', 'Content-Type: application/json'];
    const curl = (method, body) => run('curl', ...flags, '-d', body, `${url}/Bank/${method}`);
    expect(JSON.parse(await curl('transfer', '["bob", {"$bigint": "10"}]'))).toEqual({ result: PAID });
    expect(await curl('statement', '[2]')).toBe('{"item":{"line":0}}\n{"item":{"line":1}}\n{"done":true}\n');
    await write('large.json', JSON.stringify(['x'.repeat(5 * 2 ** 20)]));
    expect(JSON.parse(await curl('file', '@large.json'))).toMatchObject({ status: 413, outcome: 'not-run' });
  });
});

const PYTHON = `
import json, ssl, sys, urllib.error, urllib.request
url, token = sys.argv[1:]
context = ssl.create_default_context(cafile='ca.crt')

def call(method, *args):
    headers = {'Content-Type': 'application/json', 'Authorization': 'Bearer ' + token}
    request = urllib.request.Request(url + '/Bank/' + method, json.dumps(args).encode(), headers)
    try:
        return [json.loads(line) for line in urllib.request.urlopen(request, context=context)]
    except urllib.error.HTTPError as error:
        return json.load(error)

print(json.dumps([call('transfer', 'carol', {'$bigint': '10'}), call('statement', 1), call('transfer', 1)]))
`;

describeWith('python3', works('python3', '-c', 'import ssl'), "Python's standard library", () => {
  it('calls with a token, reads a stream, and reads a problem', async () => {
    const { url, run } = await scene();
    expect(JSON.parse(await run('python3', '-c', PYTHON, url, await issuer.token('bob')))).toMatchObject([
      [{ result: PAID }],
      [{ item: { line: 0 } }, { done: true }],
      { code: 'INVALID_ARGUMENT', issues: [{ path: [0] }, { path: [1] }] },
    ]);
  });
});
