import type { Command } from 'commander';
import { lookalikesIn } from '../../policy/lookalikes.js';
import { invalidArgument } from '../../support/options.js';
import { wrap } from '../../support/text.js';
import { readPolicy } from '../check/read-policy.js';
import { ANY_CALL, compare, type Change, type Comparison } from '../diff/compare.js';
import { Exit } from '../failure.js';
import { readAuditLog } from '../learn/audit-log.js';
import { Learner } from '../learn/learner.js';
import { policyText } from '../learn/policy-text.js';
import { count, moment, print, printJson, remark, safeJson } from '../output.js';
import { collect, subcommand, type JsonOption } from '../subcommand.js';

interface LearnOptions extends JsonOption {
  group?: string[];
}

const LEARN_HELP = `
The server needs the options audit and auditCalls: true. A log has one JSON
object a line: an event, or a record with the event under "audit". It may hold
other lines, and may be compressed with gzip. The exit code is 1 if a call in
the log had to be left out.

Examples:
  securecall policy learn audit.jsonl audit.jsonl.1.gz > learned.yaml
  kubectl logs bank-0 | securecall policy learn --group 'jwt:https://id.test#*'
`;

const DIFF_HELP = `
Each file is judged as if the code let everyone in. The exit code is 1 if anyone
gains a method or a client's rights, and also where that cannot be told.

Examples:
  securecall policy diff policy.yaml learned.yaml
`;

const MAX_REMARKS = 20;

export function addPolicy(program: Command): void {
  const policy = program.command('policy').description('learn a policy file from an audit log, or compare two');
  policy.addHelpText('after', '\nTo find the flaws of one file, use "securecall check".');
  subcommand(policy, 'learn', 'print the narrowest policy file that admits the calls in a log', LEARN_HELP)
    .argument('[logs...]', 'audit logs; "-" or none for standard input')
    .option('--group <pattern>', 'list the callers that match as this pattern; repeatable', collect)
    .action(learn);
  subcommand(policy, 'diff', 'show who gains and who loses which method', DIFF_HELP)
    .argument('<old>', 'the policy file in force')
    .argument('<new>', 'the one to replace it')
    .action(diff);
}

async function learn(paths: string[], { json = false, group = [] }: LearnOptions): Promise<void> {
  if (paths.length === 0 && process.stdin.isTTY) throw invalidArgument('name an audit log, or pipe one in; see --help');
  const learner = new Learner(group);
  const skipped: string[] = [];
  for (const path of new Set(paths.length > 0 ? paths : ['-'])) {
    skipped.push(...(await readAuditLog(path, (event) => learner.add(event))));
  }
  if (learner.allowedCalls === 0) {
    const cause = skipped[0] ?? 'a server logs admitted calls only with auditCalls: true';
    throw invalidArgument(`found no admitted call to learn from; ${cause}`);
  }
  const learned = learner.result();
  const text = policyText(learned, json);
  print(text.split('\n'));
  const odd = lookalikesIn(text, 'the learned policy').map(({ source, problem }) => `${source} ${problem}`);
  const remarks = { omissions: learned.omissions, warnings: [...skipped, ...learned.warnings, ...odd] };
  if (remarks.omissions.length > 0) process.exitCode = Exit.FAILED;
  if (!json) remark([...remarkLines('left out: ', remarks.omissions), ...remarkLines('warning: ', remarks.warnings)]);
  else if (Object.values(remarks).flat().length > 0) remark([safeJson(remarks)]);
}

function remarkLines(heading: string, texts: readonly string[]): string[] {
  const more = texts.length > MAX_REMARKS ? [`${texts.length - MAX_REMARKS} more, which --json lists`] : [];
  return [...texts.slice(0, MAX_REMARKS), ...more].flatMap((text) => wrap(heading, text));
}

async function diff(oldFile: string, newFile: string, { json = false }: JsonOption): Promise<void> {
  const [before, after] = [await readPolicy(oldFile), await readPolicy(newFile)];
  const comparison = compare(before.policy, after.policy, Date.now());
  const ok = comparison.gains.length + comparison.undecided.length === 0;
  if (!ok) process.exitCode = Exit.FAILED;
  if (json) return printJson({ ok, ...comparison });
  print(comparisonLines(comparison));
  const warnings = [...before.warnings, ...after.warnings].map(({ source, message }) => `${source}: ${message}`);
  remark(warnings.flatMap((text) => wrap('warning: ', text)));
}

function comparisonLines({ gains, losses, undecided }: Comparison): string[] {
  const bySubject = new Map<string, string[]>();
  const add = (subject: string, ...lines: string[]): void => {
    if (!bySubject.has(subject)) bySubject.set(subject, []);
    bySubject.get(subject)!.push(...lines);
  };
  for (const [heading, changes] of Object.entries({ gains, loses: losses })) {
    for (const change of changes) {
      const { object, method, who, rule } = change;
      const example = exampleOf(change);
      const instance = example === who || method === ANY_CALL ? [] : [`           such as ${example}`];
      add(`${object}.${method}`, `  ${heading}  ${who} (${rule})`, ...instance);
    }
  }
  for (const { subject, message } of undecided) add(subject, ...wrap('  ', message, 4));
  const totals = [count(gains.length, 'gain'), count(losses.length, 'loss', 'losses')];
  if (undecided.length > 0) totals.push(`${undecided.length} undecided`);
  return [...[...bySubject].flatMap(([subject, lines]) => [subject, ...lines, '']), totals.join(', ')];
}

function exampleOf({ rule, who, example }: Change): string {
  const {
    principals,
    claims,
    actors,
    confidentiality,
    postQuantum,
    delegation,
    delegationScopes = [],
    server,
  } = example;
  const all = (names: readonly string[] | string): string => [names].flat().join(' + ');
  const isTimed = rule === 'require' && /Delegation\w+Time/.test(who);
  return [
    all(principals) || 'anonymous',
    Object.keys(claims).length > 0 && `with ${JSON.stringify(claims)}`,
    actors.length > 0 && `through ${actors.map(all).join(' and ')}`,
    !confidentiality && 'without TLS',
    postQuantum && 'over post-quantum TLS',
    delegation && 'delegating',
    delegationScopes.length > 0 && `within ${JSON.stringify(delegationScopes)}`,
    delegation && isTimed && `from ${moment(delegation.notBefore)} to ${moment(delegation.notAfter)}`,
    rule === 'require' && who.includes('ServerMinPrincipal') && `at ${all(server)}`,
  ]
    .filter(Boolean)
    .join(' ');
}
