// This file judges a policy file by itself, as if the code let everyone in, and so shows the most that the file lets
// through.
import { ClientMinPrincipal } from '../../constraints/constraint.js';
import { principalMatcher } from '../../constraints/principal.js';
import { describeSourced, type Sourced } from '../../constraints/sourced.js';
import { issuerMatcher, patternsIn, tokenRulesIn, type TokenRule } from '../../constraints/token-rule.js';
import { PUBLIC_ISSUERS } from '../../credentials/tokens/public-issuers.js';
import { describeDormant } from '../../negotiation/explanation.js';
import type { ClientRules, ObjectRules, PolicySource } from '../../negotiation/policy-source.js';
import { requiredTypes } from '../../negotiation/requirements.js';
import { isReservedName } from '../../exports/export-options.js';
import type { ExportedMethod } from '../../exports/exported-object.js';
import { unrestricted } from '../../access/rules.js';
import { couldBeMet } from '../../server/exports/feasibility.js';
import { admitsAnySubject } from '../../server/exports/public-access.js';
import {
  describeToken,
  firstOf,
  holderOf,
  leastClaims,
  subjectOf,
  tokenRulesOf,
  type Claims,
} from '../../testing/sample-tokens.js';
import {
  admittedCaller,
  callersIn,
  credentialsWith,
  isToken,
  sampleOf,
  simulatedObject,
  STRANGERS,
} from '../../testing/simulated-call.js';

/** `if` means that access needs a certificate which also has the other names that the method requires. */
export type Access = 'yes' | 'if' | 'no';

export interface Matrix {
  readonly object: string;
  readonly methods: readonly string[];
  /** `access` has one entry for each method. */
  readonly callers: readonly { caller: string; access: Access[] }[];
  /** For each method, who may act for others; `null` where the file leaves that to the code. */
  readonly actors: readonly (readonly string[] | null)[];
}

export interface PolicyProblem {
  readonly severity: 'error' | 'warning';
  readonly kind: 'unsatisfiable' | 'dormant' | 'anonymous' | 'public-issuer' | 'reserved-name' | 'misleading';
  /** The place in the policy file, as `file:line`. */
  readonly source: string;
  readonly subject: string;
  readonly message: string;
}

/** Stands for the methods that have no entry of their own. */
const OTHER_METHODS = '(others)';
const OPEN_CODE = unrestricted();
const MAX_ROWS_FOR_A_RULE = 32;

export function review(policy: PolicySource): { matrices: Matrix[]; problems: PolicyProblem[] } {
  const now = Date.now();
  const matrices: Matrix[] = [];
  const problems: PolicyProblem[] = [];
  const reviewed: { method: ExportedMethod; entry: ObjectRules }[] = [];
  for (const [name, entry] of policy.current.objects) {
    const listed = [...entry.methods.keys()];
    for (const method of listed.filter(isReservedName)) {
      const { source } = entry.methods.get(method)!;
      const message = 'no remote method can have this name, so the export would fail';
      problems.push({ severity: 'error', kind: 'reserved-name', source, subject: `${name}.${method}`, message });
    }
    const options = [...listed.filter((method) => !isReservedName(method)), OTHER_METHODS].map(
      (method) => [method, {}] as const,
    );
    const methods = [
      ...simulatedObject({ name, methods: Object.fromEntries(options) }, OPEN_CODE, policy).methods.values(),
    ];
    matrices.push(matrixOf(name, entry, methods, now));
    problems.push(...methods.flatMap((method) => problemsOf(method, entry, now)));
    reviewed.push(...methods.map((method) => ({ method, entry })));
  }
  // The file does not say which issuers the server accepts, but an issuer that the file names anywhere is surely among
  // them.
  const named = reviewed.flatMap(({ method }) => [...callersIn(method), ...tokenRulesOf(method.rules).map(subjectOf)]);
  for (const issuer of PUBLIC_ISSUERS.filter((each) => named.some((name) => name.startsWith(`jwt:${each}#`)))) {
    const message = `anyone can get a token from ${issuer}, and the file lets all such callers in; list the subjects or claims, unless the server's jwt entry has claims`;
    for (const { method, entry } of reviewed.filter(({ method }) => admitsAnySubject(method.rules, issuer, now))) {
      problems.push({ severity: 'warning', kind: 'public-issuer', ...placeOf(method, entry), message });
    }
  }
  return { matrices, problems: [...problems, ...clientProblems(policy.current.client, now)] };
}

function isAdmitted(method: ExportedMethod, principals: readonly string[], now: number, claims?: Claims): boolean {
  const transports = principals.every(isToken) ? [true, false] : [true];
  const grants = principals.length > 0 ? [false, true] : [false];
  return transports.some((encrypted) =>
    grants.some((delegates) => admittedCaller(method, { principals, claims, encrypted, delegates }, now)),
  );
}

function matrixOf(object: string, entry: ObjectRules, methods: ExportedMethod[], now: number): Matrix {
  const mentions = new Map(methods.map((method) => [method, new Set(callersIn(method).map(sampleOf))]));
  const accessOf = (name: string, method: ExportedMethod): Access => {
    const own = mentions.get(method)!;
    const admitted = credentialsWith(name, method).filter((names) => isAdmitted(method, names, now));
    if (admitted.some((names) => names.every((each) => each === name || !own.has(each)))) return 'yes';
    return admitted.length > 0 && own.has(name) ? 'if' : 'no';
  };
  const row = (caller: string, names: readonly string[]): Matrix['callers'][number] => ({
    caller,
    access: methods.map(
      (method) => names.map((name) => accessOf(name, method)).find((access) => access !== 'no') ?? 'no',
    ),
  });
  const patterns = new Map(methods.flatMap(callersIn).map((pattern) => [sampleOf(pattern), pattern]));
  return {
    object,
    methods: methods.map(({ name }) => name),
    callers: [
      { caller: 'anonymous', access: methods.map((method) => (isAdmitted(method, [], now) ? 'yes' : 'no')) },
      ...[...patterns].map(([sample, pattern]) => row(pattern, [sample])),
      ...tokenRows(methods, now),
      row(
        'any other certificate',
        STRANGERS.filter((name) => !isToken(name)),
      ),
      row('any other token', STRANGERS.filter(isToken)),
    ],
    actors: methods.map(({ name }) => entry.methods.get(name)?.actors ?? entry.actors ?? null),
  };
}

function placeOf({ object, name }: ExportedMethod, entry: ObjectRules): Pick<PolicyProblem, 'source' | 'subject'> {
  return { source: (entry.methods.get(name) ?? entry).source, subject: `${object.name}.${name}` };
}

/** Gives a row for each choice among a rule's values, or one row for the whole rule if there are too many choices. */
function tokenRows(methods: ExportedMethod[], now: number): Matrix['callers'] {
  const rows = new Map<string, { rule: TokenRule; samples: Claims[] }>();
  for (const rule of methods.flatMap(({ rules }) => tokenRulesOf(rules))) {
    const samples = firstOf(leastClaims(rule.claims), MAX_ROWS_FOR_A_RULE + 1);
    if (samples.length > MAX_ROWS_FOR_A_RULE) rows.set(describeToken(rule.issuer, rule.claims), { rule, samples });
    else for (const claims of samples) rows.set(describeToken(rule.issuer, claims), { rule, samples: [claims] });
  }
  return [...rows].map(([caller, { rule, samples }]) => ({
    caller,
    access: methods.map((method) => {
      // A requirement may name the only subjects that get in with these claims.
      const named = subjectsFor(rule, method).filter((name) => !isAdmitted(method, [name], now));
      const getsIn = (name: string): boolean => samples.some((claims) => isAdmitted(method, [name], now, claims));
      const holders = new Set(samples.map((claims) => holderOf(subjectOf(rule), claims)));
      return [...holders, ...named].some(getsIn) ? 'yes' : 'no';
    }),
  }));
}

function subjectsFor({ issuer }: TokenRule, method: ExportedMethod): string[] {
  return callersIn(method).map(sampleOf).filter(issuerMatcher(issuer));
}

function problemsOf(method: ExportedMethod, entry: ObjectRules, now: number): PolicyProblem[] {
  const own = entry.methods.get(method.name);
  const place = placeOf(method, entry);
  const allow = own?.allow ?? entry.allow;
  // An empty list closes a method on purpose.
  if (allow?.length === 0) return [];
  const clash = whyUnsatisfiable(method, allow, now);
  if (clash) return [{ severity: 'error', kind: 'unsatisfiable', ...place, message: clash }];
  const problems = describeDormant(method.rules.constraints.require).map((message): PolicyProblem => ({
    severity: 'warning',
    kind: 'dormant',
    ...place,
    message,
  }));
  if (!isAdmitted(method, [], now)) return problems;
  const message = allow
    ? 'the file lets anonymous callers in'
    : 'the file has no allow for this, so only the code can keep anonymous callers out';
  const isDenying = method.rules.deny.some(({ rule }) => rule.length > 0);
  const sidestep = isDenying ? '; whoever is denied can call anonymously' : '';
  return [...problems, { severity: 'warning', kind: 'anonymous', ...place, message: message + sidestep }];
}

function whyUnsatisfiable(method: ExportedMethod, allow: ObjectRules['allow'], now: number): string | undefined {
  const { require } = method.rules.constraints;
  const clash = clashIn(require, now);
  if (clash || typeof allow !== 'object') return clash;
  const matches = principalMatcher(patternsIn(allow), 'allow');
  const names = callersIn(method)
    .map(sampleOf)
    .filter((name) => matches([name]))
    .concat(tokenRulesIn(allow).flatMap((rule) => [subjectOf(rule), ...subjectsFor(rule, method)]));
  const asCaller = (name: string): Sourced => ({ constraint: new ClientMinPrincipal([name]), source: 'allow' });
  if (names.some((name) => couldBeMet([...require, asCaller(name)], now))) return undefined;
  return `no caller that allow lists can meet ${require.map(describeSourced).join(' together with ')}`;
}

/** Names a set of requirements that no call can meet together, and from which no requirement can be left out. */
function clashIn(require: readonly Sourced[], now: number): string | undefined {
  if (couldBeMet(require, now)) return undefined;
  let needed = require;
  for (const requirement of require) {
    const others = needed.filter((other) => other !== requirement);
    if (!couldBeMet(others, now)) needed = others;
  }
  return `no call can meet ${needed.map(describeSourced).join(' together with ')}`;
}

function clientProblems({ require, permissions }: ClientRules, now: number): PolicyProblem[] {
  if (require.length === 0) return [];
  const place = { source: require[0]!.source, subject: 'client' };
  const neverDelegates = permissions?.every(({ action }) => action !== 'delegate');
  const clash =
    neverDelegates && requiredTypes(require).has('Delegation')
      ? 'it requires Delegation.YES, and no permission lets it delegate'
      : clashIn(require, now);
  if (clash) return [{ severity: 'error', kind: 'unsatisfiable', ...place, message: clash }];
  return describeDormant(require).map((message) => ({ severity: 'warning', kind: 'dormant', ...place, message }));
}
