// What the reference has to cover, read from the API reports, the source, the policy schema and the command.
import { readdirSync } from 'node:fs';
import ts from 'typescript';
import { vi } from 'vitest';
import { run } from '../../src/cli/program.js';
import { root, textOf } from './markdown.js';

function parse(code: string) {
  const source = ts.createSourceFile('source.ts', code, ts.ScriptTarget.Latest, true);
  const nodes: ts.Node[] = [];
  const visit = (node) => void (nodes.push(node), ts.forEachChild(node, visit));
  visit(source);
  return { source, nodes };
}

const nameOf = (node) => node.name?.text as string | undefined;

// `npm run api` holds the reports to the real types. The browser's and the negotiation's add no name to these.
const reports = ['securecall', 'testing', 'postgres', 'etcd', 'opentelemetry'].map((name) => ({
  name,
  ...parse(/```ts([^]*)```/.exec(textOf(`test/api/${name}.api.md`))![1]!),
}));

/** For each report, the names that its entry point exports. */
export const exported = new Map(
  reports.map(({ name, nodes }) => {
    const isExported = (node) =>
      ts.isExportSpecifier(node) || ts.getCombinedModifierFlags(node) & ts.ModifierFlags.Export;
    return [name, nodes.filter((node) => nameOf(node) && isExported(node)).map((node) => nameOf(node)!)];
  }),
);

/** The members of each public type. A type written in place is named by its path, such as `Server.close`. */
export const members = new Map<string, string[]>();
for (const node of reports.flatMap(({ nodes }) => nodes)) {
  const name = nameOf(node);
  if (!name || !(ts.isTypeElement(node) || ts.isClassElement(node))) continue;
  // A conditional type only inspects other types.
  if (ts.findAncestor(node, ts.isConditionalTypeNode)) continue;
  const path: string[] = [];
  for (let above = node.parent; above; above = above.parent) {
    if (nameOf(above) && !ts.isParameter(above)) path.unshift(nameOf(above)!);
  }
  members.set(path.join('.'), [...(members.get(path.join('.')) ?? []), name]);
}

const sources = readdirSync(`${root}/src`, { recursive: true, encoding: 'utf8' })
  .filter((file) => file.endsWith('.ts'))
  .map((file) => ({ file, code: textOf(`src/${file}`) }));

// The command adds the prefix to a name that is the last argument of one of these functions.
const READS_VARIABLE = /\b(?:environment|listed|switchFrom|secretFrom)\([^()]*'([A-Z\d_]+)',?\s*\)/g;

export const variables = sources.flatMap(({ code }) =>
  [...code.matchAll(READS_VARIABLE)].map(([, name]) => `SECURECALL_${name}`),
);

/** The kinds of problem that `securecall check` reports. */
export const findings = /readonly kind:([^;]+);/.exec(textOf('src/cli/check/review.ts'))![1]!.match(/[a-z-]+/g)!;

/** The members of the union in src/reasons.ts that some other file names. */
export const reasons = textOf('src/reasons.ts')
  .match(/(?<=\| ')[a-z\d-]+/g)!
  .filter((reason) => sources.some(({ file, code }) => file !== 'reasons.ts' && code.includes(`'${reason}'`)));

const schema = JSON.parse(textOf('schema/policy.schema.json'));

/** The keys of each kind of object in a policy file, by its JSON pointer in the schema. */
export const policyKeys = new Map<string, string[]>();
(function collect(value, pointer) {
  if (typeof value !== 'object' || value === null) return;
  if (value.properties) policyKeys.set(pointer, Object.keys(value.properties));
  for (const [key, child] of Object.entries(value)) collect(child, `${pointer}/${key}`);
})(schema, '#');

export const constraintSwitches: string[] = schema.definitions.simpleConstraint.anyOf[0].enum.map(
  (value) => value.split('.')[0],
);

async function helpOf(words: string[]) {
  let text = '';
  const write = vi.spyOn(process.stdout, 'write').mockImplementation((chunk) => Boolean((text += String(chunk))));
  await run([...words, '--help']).finally(() => write.mockRestore());
  return text.split(/^Examples:/m)[0]!;
}

/** For the command and each subcommand, its flags, with the default that its help gives for each. */
export const commands = new Map<string, Map<string, string | undefined>>();
await (async function collect(words: string[]) {
  const help = await helpOf(words);
  const flags = [...help.matchAll(/^ {2}(?:-\w, )?(--[\w-]+)(.*(?:\n {3,}.*)*)/gm)];
  const defaultIn = (text) => /\(default:\s+"?([^\s")]+)"?\)/.exec(text)?.[1];
  commands.set(words.join(' '), new Map(flags.map(([, flag, text]) => [flag!, defaultIn(text)])));
  const below = /^Commands:\n((?: .*\n)+)/m.exec(help)?.[1]!.match(/(?<=^ {2})(?!help)\w+/gm) ?? [];
  for (const word of below) await collect([...words, word]);
})([]);
