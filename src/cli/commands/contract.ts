import { extname } from 'node:path';
import type { Command } from 'commander';
import { invalidArgument } from '../../support/options.js';
import { quoted, wrap } from '../../support/text.js';
import { compareContracts, type ContractFinding } from '../contracts/compare-contracts.js';
import { contractsIn } from '../contracts/module.js';
import { parseSnapshot } from '../contracts/parse-snapshot.js';
import { snapshotOf, type Snapshot } from '../contracts/snapshot.js';
import { Exit } from '../failure.js';
import { parseJsonFile, readText } from '../files.js';
import { readAuditLog, type LoggedEvent } from '../learn/audit-log.js';
import { count, print, printAsciiJson, printJson, remark, safeJson } from '../output.js';
import { collect, subcommand, type JsonOption } from '../subcommand.js';

interface DiffOptions extends JsonOption {
  both?: boolean;
  assumeSame?: boolean;
  audit?: string[];
}

interface AuditedFinding extends ContractFinding {
  /** Who called the method in the logs, the busiest first. */
  readonly callers?: readonly LoggedCaller[];
}

interface LoggedCaller extends Pick<LoggedEvent, 'principals' | 'actors'> {
  calls: number;
}

const SNAPSHOT_HELP = `
It runs the module, and describes each contract that it exports. Commit the
output with each release.

Examples:
  securecall contract snapshot dist/contracts.js > contracts.json
`;

const DIFF_HELP = `
Each file is a snapshot, or a module (.js, .mjs, .cjs or .ts) to be run. The
exit code is 1 if old clients break on new servers, or if that cannot be told.

Examples:
  securecall contract diff contracts.json dist/contracts.js
  securecall contract diff contracts.json dist/contracts.js --audit audit.jsonl
`;

const MAX_CALLERS = 10_000;
const MAX_CALLERS_SHOWN = 10;

export function addContract(program: Command): void {
  const contract = program.command('contract').description('save contracts, or find what a change to them breaks');
  subcommand(contract, 'snapshot', "print a module's contracts as JSON", SNAPSHOT_HELP)
    .argument('<module>', 'the path of a module that exports contracts')
    .action(async (path: string, { json }: JsonOption) =>
      printAsciiJson(snapshotOf(await contractsIn(path)), json ? 0 : 2),
    );
  subcommand(contract, 'diff', 'show what breaks while two versions run side by side', DIFF_HELP)
    .argument('<old>', 'the contracts that are deployed')
    .argument('<new>', 'the ones to replace them')
    .option('--both', 'also fail if new clients need the servers to go first')
    .option('--audit <log>', 'name the callers of each broken method; repeatable', collect)
    .option('--assume-same', 'take code that cannot be seen into for unchanged')
    .action(diff);
}

async function load(path: string): Promise<Snapshot> {
  const what = quoted(path);
  // A module is turned into a snapshot first, so that a module and its snapshot always compare alike.
  const text = /^\.[cm]?[jt]sx?$/i.test(extname(path))
    ? JSON.stringify(snapshotOf(await contractsIn(path)))
    : await readText(path, what);
  return parseSnapshot(parseJsonFile(text, what, 'give a snapshot, or a module that ends in .js'), what);
}

async function diff(oldPath: string, newPath: string, options: DiffOptions): Promise<void> {
  const { json = false, both = false, assumeSame: assumesSame = false, audit = [] } = options;
  const [before, after] = [await load(oldPath), await load(newPath)];
  const broken = compareContracts({ client: before, server: after }, { old: 'client', assumesSame });
  const newClients = compareContracts({ client: after, server: before }, { old: 'server', assumesSame });
  const { findings: oldClients, warnings } = await withCallers(broken, audit);
  const ok = oldClients.length + (both ? newClients.length : 0) === 0;
  if (!ok) process.exitCode = Exit.FAILED;
  if (json) await printJson({ ok, oldClients, newClients });
  else {
    print([
      ...section('Old clients on new servers', oldClients),
      ...section('New clients on old servers', newClients),
      verdictOf(oldClients, newClients),
    ]);
  }
  if (warnings.length > 0)
    remark(json ? [safeJson({ warnings })] : warnings.flatMap((text) => wrap('warning: ', text)));
}

async function withCallers(
  findings: readonly ContractFinding[],
  logs: readonly string[],
): Promise<{ findings: readonly AuditedFinding[]; warnings: string[] }> {
  if (logs.length === 0) return { findings, warnings: [] };
  const keyOf = ({ object, method }: Pick<LoggedEvent, 'object' | 'method'>): string =>
    JSON.stringify([object, method]);
  const byMethod = new Map(findings.map((finding) => [keyOf(finding), new Map<string, LoggedCaller>()]));
  const unseen = new Set(findings.map(({ object }) => object));
  const warnings = new Set<string>();
  let admitted = 0;
  const note = (event: LoggedEvent): void => {
    if (event.decision !== 'allowed') return;
    admitted++;
    unseen.delete(event.object!);
    const { principals, actors } = event;
    const callers = byMethod.get(keyOf(event));
    const name = JSON.stringify([principals, actors]);
    if (callers?.has(name)) callers.get(name)!.calls++;
    else if (callers?.size === MAX_CALLERS) warnings.add(`only the first ${MAX_CALLERS} callers of a method are named`);
    else callers?.set(name, { principals, actors, calls: 1 });
  };
  for (const path of new Set(logs)) for (const warning of await readAuditLog(path, note)) warnings.add(warning);
  if (admitted === 0) {
    const problem = 'found no admitted call in the log; a server logs them only with auditCalls: true';
    throw invalidArgument([problem, ...warnings].join('; '));
  }
  for (const object of unseen)
    warnings.add(`the log has no call to ${quoted(object)}; is it exported under another name?`);
  const callersOf = (finding: ContractFinding): LoggedCaller[] =>
    [...byMethod.get(keyOf(finding))!.values()].sort((a, b) => b.calls - a.calls);
  return {
    findings: findings.map((finding) => ({ ...finding, callers: callersOf(finding) })),
    warnings: [...warnings],
  };
}

function section(title: string, findings: readonly AuditedFinding[]): string[] {
  const lines = findings.flatMap(({ kind, path, message, example, callers }) => [
    `  ${path}`,
    ...wrap(kind === 'unknown' ? '    cannot tell: ' : '    breaks: ', message, 6),
    ...(example === undefined ? [] : [`    example: ${example}`]),
    ...(callers ? callerLines(callers) : []),
  ]);
  return findings.length > 0 ? [`${title}:`, ...lines, ''] : [];
}

function callerLines(callers: readonly LoggedCaller[]): string[] {
  const names = callers.slice(0, MAX_CALLERS_SHOWN).map(({ principals, actors, calls }) => {
    const through = actors.length > 0 ? ` through ${actors.join(' and ')}` : '';
    return `${principals.join(' + ') || 'anonymous'}${through} (${count(calls, 'call')})`;
  });
  if (callers.length > names.length) names.push(`${callers.length - names.length} more, which --json lists`);
  return (names.length > 0 ? names : ['nobody in the log']).map((name) => `    called by: ${name}`);
}

function verdictOf(oldClients: readonly ContractFinding[], newClients: readonly ContractFinding[]): string {
  if (oldClients.some(({ kind }) => kind !== 'unknown')) return 'Old clients break on new servers.';
  if (oldClients.length > 0) return 'Cannot tell whether old clients work on new servers.';
  return newClients.length > 0
    ? 'Old clients keep working. Deploy the servers first.'
    : 'Compatible. Deploy in any order.';
}
