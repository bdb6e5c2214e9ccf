import type { Command } from 'commander';
import { RemoteError } from '../../index.js';
import { TERMINAL_WIDTH, wrap } from '../../support/text.js';
import { readPolicy } from '../check/read-policy.js';
import { review, type Matrix, type PolicyProblem } from '../check/review.js';
import { Exit, reportFailure } from '../failure.js';
import { count, print, printJson, table } from '../output.js';
import { subcommand, type JsonOption } from '../subcommand.js';

interface CheckFlags extends JsonOption {
  strict?: boolean;
}

const HELP = `
It shows the most that the file lets through; the code may refuse more. A file
that is not valid, and a method that no call can satisfy, are errors (exit 1).
It warns of anonymous access, of a requirement that a caller can avoid
("dormant"), of an issuer from which anyone can get a token, and of text that
looks like something else, such as a name with a no-break space in it.

Examples:
  securecall check policy.yaml
  securecall check policy.yaml --strict --json
`;

const MARKS = { yes: 'yes', if: 'if', no: '-' };

export function addCheck(program: Command): void {
  subcommand(program, 'check', 'show who can call what under a policy file, and its flaws', HELP)
    .argument('<policy>', 'a policy file in YAML or JSON')
    .option('--strict', 'exit with 1 on warnings too')
    .action(check);
}

async function check(file: string, { json = false, strict = false }: CheckFlags): Promise<void> {
  let read;
  try {
    read = await readPolicy(file);
  } catch (error) {
    if (!(error instanceof RemoteError) || error.reason === 'policy-unreadable') throw error;
    reportFailure(error, json);
    process.exitCode = Exit.FAILED;
    return;
  }
  const { matrices, problems } = review(read.policy);
  problems.unshift(...read.warnings);
  const errors = problems.filter(({ severity }) => severity === 'error').length;
  const ok = (strict ? problems.length : errors) === 0;
  if (!ok) process.exitCode = Exit.FAILED;
  if (json) return printJson({ ok, objects: matrices, problems });
  print([
    ...matrices.flatMap(matrixLines),
    ...problems.flatMap(problemLines),
    ...(problems.length > 0 ? [''] : []),
    `${count(errors, 'error')}, ${count(problems.length - errors, 'warning')}`,
  ]);
}

function matrixLines({ object, methods, callers, actors }: Matrix): string[] {
  const namesWidth = callers.reduce((most, { caller }) => Math.max(most, caller.length + 2), object.length);
  const blocks = columnsThatFit(methods, TERMINAL_WIDTH - namesWidth).map((columns) =>
    table([
      [object, ...columns.map((at) => methods[at]!)],
      ...callers.map(({ caller, access }) => [`  ${caller}`, ...columns.map((at) => MARKS[access[at]!])]),
    ]),
  );
  const notes = methods.flatMap((method, at) =>
    actors[at] ? wrap('  ', `Actors for ${method}: ${actors[at].join(', ') || 'none'}`, 4) : [],
  );
  if (callers.some(({ access }) => access.includes('if'))) {
    notes.push('  if: only with a certificate that has the other required names too');
  }
  return [...blocks, notes].flatMap((lines) => (lines.length > 0 ? [...lines, ''] : []));
}

/** Splits the indexes of the methods into groups that fit the width. Each group has at least one method. */
function columnsThatFit(methods: readonly string[], width: number): number[][] {
  const groups: number[][] = [];
  let left = 0;
  for (const [index, method] of methods.entries()) {
    const needed = Math.max(method.length, MARKS.yes.length) + 2;
    if (needed > left) {
      groups.push([]);
      left = width;
    }
    groups.at(-1)!.push(index);
    left -= needed;
  }
  return groups;
}

function problemLines({ severity, kind, source, subject, message }: PolicyProblem): string[] {
  return [`${source}: ${severity} (${kind}): ${subject}`, ...wrap('    ', message)];
}
