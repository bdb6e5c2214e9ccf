import { readFileSync } from 'node:fs';

const page = readFileSync(new URL('../../../docs/reference/providers.md', import.meta.url), 'utf8');

/** Runs the code under a heading of docs/reference/providers.md, and gives the options that it defines. */
export function recipe(heading, replacements = {}) {
  let code = /```js\n([^]*?)```/.exec(page.split(`\n## ${heading}\n`)[1])[1];
  for (const [text, standIn] of Object.entries(replacements)) {
    if (!code.includes(text)) throw new Error(`the recipe for ${heading} no longer holds ${text}`);
    code = code.replaceAll(text, standIn);
  }
  code = code.replace(/^import (.*) from (.*);$/gm, 'const $1 = process.getBuiltinModule($2);');
  const names = code.includes('const ledger') ? 'gateway, ledger' : 'jwt';
  return new Function('clientSecret', `${code}\nreturn { ${names} };`)('made-up');
}
