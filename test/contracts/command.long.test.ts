import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { defineContract } from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { CA, folder, HOSTILE, securecall, UNPRINTABLE, write } from '../cli/command.js';
import { blocksOf, textOf } from '../docs/markdown.js';
import { built, compiled } from '../support/built.js';
import { startClient, startServer } from '../support/world.js';

const GUIDE = 'docs/guides/change-a-contract.md';
const FIXTURE = join(import.meta.dirname, '../fixtures/contracts-v1.json');
const orders = await compiled(new URL('orders-v1.mjs', import.meta.url));
let modules = 0;

/** Saves a module where it finds the package and zod. */
function moduleOf(code) {
  const path = join(built, `contracts-${process.pid}-${modules++}.mjs`);
  writeFileSync(path, code);
  return path;
}

const billing = (methods) =>
  moduleOf(`import { defineContract } from 'securecall'; import { z } from 'zod'; const limit = 1;
    export const Billing = defineContract('Billing', ${methods});`);
const diff = (...args) => securecall('contract', 'diff', ...args);

describe('contract snapshot', () => {
  it('prints the text of the stored version 1, which still opens in any encoding', async () => {
    const stored = readFileSync(FIXTURE, 'utf8');
    const saved = write('utf16.json', Buffer.from(`\ufeff${stored.replaceAll('\n', '\r\n')}`, 'utf16le'));
    const [printed, compared] = await Promise.all([
      securecall('contract', 'snapshot', orders),
      diff(saved, orders, '--both'),
    ]);
    expect(printed.stdout).toBe(stored);
    expect(compared).toMatchObject({ code: 0, stdout: 'Compatible. Deploy in any order.\n' });
  });

  it('gives the same text whatever the order of the source, and the time and chance in its defaults', async () => {
    const fields = [
      'at: z.number().default(Date.now)',
      'day: z.date().default(() => new Date())',
      'id: z.number().default(Math.random)',
    ];
    const texts = [fields, fields.toReversed()].map(async (list) => {
      const methods = list.map((field) => `${field.split(':')[0]}: { args: [z.object({ ${list} })] }`);
      return (await securecall('contract', 'snapshot', billing(`{ ${methods} }`))).stdout;
    });
    const [first, second] = await Promise.all(texts);
    expect([first, first.match(/"default": "[^"]*"/g).every((each) => each.includes('computed'))]).toEqual([
      second,
      true,
    ]);
  });
});

describe.each([['contract snapshot'], ['openapi']])('%s', (command) => {
  it('prints only its document, and ends, although the module prints and leaves a timer', async () => {
    const noisy = billing("(console.log('loaded .env'), setInterval(() => {}, 1000), { pay: {} })");
    const { code, stdout, stderr } = await securecall(command.split(' '), noisy);
    expect([code, typeof JSON.parse(stdout), stderr]).toEqual([0, 'object', 'loaded .env\n']);
  });
});

describe('contract diff', () => {
  it('is calm about a snapshot that a shell has saved through a code page', async () => {
    const module = billing("{ pay: { args: [z.enum(['é', '😀'])] } }");
    const { stdout } = await securecall('contract', 'snapshot', module);
    const saved = write('code-page.json', Buffer.from(stdout).toString('latin1'));
    expect(await diff(saved, module, '--both')).toMatchObject({ code: 0 });
  });

  it('prints what the guide says', async () => {
    const [old, current] = (await blocksOf(GUIDE))
      .filter(({ code }) => code.includes('defineContract'))
      .map(({ code }) => moduleOf(code));
    const saved = write('contracts.json', (await securecall('contract', 'snapshot', old)).stdout);
    const { code, stdout } = await diff(saved, current);
    expect([code, stdout]).toEqual([1, /```text\n([^]*?)```/.exec(textOf(GUIDE))[1]]);
  });

  it('fails for new clients only with --both, and for hidden code unless it is assumed to be the same', async () => {
    const old = billing('{ pay: { args: [z.number().refine((n) => n < limit)] } }');
    const current = billing('{ pay: { args: [z.number().refine((n) => n < limit)] }, refund: {} }');
    const runs = await Promise.all(
      [[], ['--assume-same'], ['--assume-same', '--both', '--json']].map((flags) => diff(old, current, flags)),
    );
    expect(runs.map(({ code }) => code)).toEqual([1, 0, 1]);
    expect(runs[0].text).toContain('cannot tell: its refinement may have changed: it uses limit');
    expect(runs[1].text).toContain('Deploy the servers first');
    expect(JSON.parse(runs[2].stdout)).toMatchObject({
      ok: false,
      oldClients: [],
      newClients: [{ kind: 'refused', path: 'Billing.refund' }],
    });
  });

  it("names the callers of each broken method in a real server's log", async () => {
    const lines = [];
    const server = await startServer({ audit: (event) => lines.push(JSON.stringify(event)), auditCalls: true });
    const contract = defineContract('Billing', { pay: {}, refund: {}, rates: {} });
    const ref = server.exportObject({ pay() {}, refund() {}, rates() {} }, { contract });
    const [alice, bob] = await Promise.all(['alice', 'bob'].map(async (name) => (await startClient(name)).stub(ref)));
    await Promise.all([alice.pay(), alice.pay(), bob.rates()]);
    lines.push(JSON.stringify({ ...JSON.parse(lines.find((line) => line.includes('"pay"'))), principals: [HOSTILE] }));
    const versions = [billing('{ pay: {}, refund: {}, rates: {} }'), billing('{ rates: {} }')];
    const [{ text, stdout }, empty] = await Promise.all([
      diff(versions, '--audit', write('audit.jsonl', lines.join('\n'))),
      diff(versions, '--audit', write('pretty.json', JSON.stringify(JSON.parse(lines[0]), null, 2))),
    ]);
    expect(text).toMatch(
      /Billing\.pay .*dev\.test\/alice.* \(2 calls\).* Billing\.refund .* called by: nobody in the log/,
    );
    expect(stdout).not.toMatch(/bob/);
    expect(stdout).not.toMatch(UNPRINTABLE);
    expect(empty).toMatchObject({ code: 2, text: expect.stringMatching(/auditCalls.*skipped line/) });
  });

  it.each([
    ['a later version', (text) => text.replace('"version": 1', '"version": 2'), 'upgrade securecall'],
    ['a version that is no number', (text) => text.replace('"version": 1', '"version": "1"'), 'damaged at version'],
    ['an empty file', () => '', 'it is empty'],
    ['a stray comma', (text) => text.replace('"version": 1', '"version": 1,'), 'is not JSON at line 3'],
    ['other JSON', () => '{}', 'is no snapshot'],
    ['a file that is cut short', (text) => text.slice(0, 100), 'is not JSON'],
    [
      'a field that it does not know',
      (text) => text.replace('"once"', '"twice"'),
      'damaged at contracts.Orders.pay.twice',
    ],
    [
      'a shape that it does not know',
      (text) => text.replace('"bigint"', '"decimal"'),
      'damaged at contracts.Orders.get.result',
    ],
  ])('refuses %s', async (name, damage, message) => {
    const path = write(`${name}.json`, damage(readFileSync(FIXTURE, 'utf8')));
    expect(await diff(join(folder, path), FIXTURE)).toMatchObject({ code: 2, text: expect.stringContaining(message) });
  });
});

it("describe shows a method's params and description", async () => {
  const server = await startServer();
  const get = { description: 'Gives one order.', params: ['id'], args: [z.string()] };
  server.exportObject({ get() {} }, { contract: defineContract('Orders', { get }), service: true });
  const { text } = await securecall('describe', `wss://localhost:${server.port}`, 'Orders', CA);
  expect(text).toContain('get(id: string) Gives one order.');
});
