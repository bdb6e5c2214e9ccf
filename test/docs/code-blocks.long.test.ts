// Every block of code in the manual is checked. None can opt out.
//
// A `ts` or `js` block is compiled as a strict ES module, against the declarations that the package ships. It may not
// use `any` or a comment that silences the compiler.
//
// - A block whose first line names a file, as `// server.mts` does, is a whole file. It imports all that it uses, and
//   can import the files above it on its page.
// - Any other block is a fragment. A name that it uses and does not declare is taken from the first of these that has it:
//   1. the nearest block above it on its page that declares or imports the name at its top level;
//   2. reference-names.d.ts, which is for docs/reference;
//   3. names.d.ts, which has `server`, `client`, `bank`, `identity`, `trust` and a few more;
//   4. the package's entry points.
//
// A `json`, `jsonl` or `yaml` block is parsed. One that has `objects` or `client` at its top is a policy file, and must
// load. Every block states its language, so that none is passed over by mistake.
//
// To check one page: npx vitest run test/docs/code-blocks -t docs/tutorial.md
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { loadPolicy } from 'securecall';
import { describe, expect, it } from 'vitest';
import { parseAllDocuments } from 'yaml';
import { checkNameFiles, compileBlocks } from './compile-blocks.js';
import { blocksOf, pages, type Block } from './markdown.js';

const COMPILED = ['ts', 'js'];
const PARSERS = {
  json: (code) => [JSON.parse(code)],
  jsonl: (code) => code.trimEnd().split('\n').map(JSON.parse),
  yaml: (code) =>
    parseAllDocuments(code).map((document) => {
      if (document.errors.length > 0) throw document.errors[0];
      return document.toJS();
    }),
};
const FOREIGN = ['text', 'sh', 'python', 'nginx', 'haproxy', 'caddyfile', 'mermaid'];

async function loadAsPolicy({ code, language }: Block) {
  const folder = mkdtempSync(join(tmpdir(), 'securecall-docs-'));
  try {
    writeFileSync(join(folder, `policy.${language}`), code);
    await loadPolicy(join(folder, `policy.${language}`), { watch: false });
  } finally {
    rmSync(folder, { recursive: true });
  }
}

async function parse(block: Block) {
  if (!Object.hasOwn(PARSERS, block.language)) throw new Error(`"${block.language}" is not a known language`);
  const values = PARSERS[block.language](block.code);
  if (values.some((value) => value?.objects || value?.client)) await loadAsPolicy(block);
}

async function faultsOf(blocks: Block[]) {
  const faults = compileBlocks(blocks.filter(({ language }) => COMPILED.includes(language)));
  for (const block of blocks.filter(({ language }) => ![...COMPILED, ...FOREIGN].includes(language))) {
    await parse(block).catch(({ message }) => faults.push(`${block.page}:${block.line}: ${message}`));
  }
  return faults;
}

const covered = pages().filter((page) => /^(README|docs\/(tutorial|guides\/|reference\/(?!protocol)))/.test(page));

it.each(covered)('has sound blocks of code in %s', async (page) => {
  expect(await faultsOf(await blocksOf(page))).toEqual([]);
});

it('gives every name for fragments a real type', () => {
  expect(checkNameFiles()).toEqual([]);
});

describe('the check itself', () => {
  const block = (language, code, line = 1, file?) => ({ page: 'page.md', line, language, code, file });

  it.each([
    ['a wrong argument', block('ts', 'await bank.balance(7);'), /'number' is not assignable/],
    ['a misspelt option in JavaScript', block('js', 'createClient({ trsut: trust });'), /'trsut' does not exist/],
    ['an undeclared name', block('ts', 'console.log(origin);'), /Cannot find name 'origin'/],
    ['an option outside its object', block('ts', "origins: ['https://app.example'];"), /Unused label/],
    ['a whole file that lacks an import', block('ts', 'createClient();', 1, 'a.mts'), /Cannot find name/],
    ['any', block('ts', '(bank as any).steal();'), /checks off/],
    ['a silenced error', block('ts', '// @ts-ignore\nbank.steal();'), /checks off/],
    ['bad JSON', block('json', '{ "a": 1, }'), /JSON/],
    ['bad YAML', block('yaml', 'a: [1'), /Flow sequence/],
    ['a bad policy', block('yaml', 'objects: { Bank: { alow: [] } }\nversion: 1\n'), /unknown key "alow"/],
    ['a block without a language', block('', 'bank.steal();'), /not a known language/],
  ])('finds %s', async (_, faulty, message) => {
    expect(await faultsOf([faulty])).toEqual([expect.stringMatching(message)]);
  });

  it('carries names and files down a page, with their types', async () => {
    const faults = await faultsOf([
      block('ts', 'export const bank = 1;', 10, 'one.mts'),
      block('ts', 'bank.toFixed();\nbank.rates();', 20),
      block('ts', "import { bank } from './one.mjs';\nbank.rates();", 30, 'two.mts'),
    ]);
    expect(faults).toEqual([
      "page.md:22: Property 'rates' does not exist on type '1'.",
      "page.md:32: Property 'rates' does not exist on type '1'.",
    ]);
  });
});
