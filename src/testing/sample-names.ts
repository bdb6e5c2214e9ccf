// Rules cannot tell most principals apart. This file gives one principal for each kind that rules can tell apart.
import { jwtPrincipal, normalizePattern } from '../constraints/principal.js';
import { TENANT_PLACEHOLDER, type TokenRule } from '../constraints/token-rule.js';
import { isToken } from './simulated-call.js';

/** Each sample principal, with the words for all the principals that it stands for. */
export type SampleNames = ReadonlyMap<string, string>;

export function namesFor(written: readonly string[], tokenRules: readonly TokenRule[]): SampleNames {
  const patterns = written.map((text) => normalizePattern(text, 'a pattern'));
  const word = unusedWord(JSON.stringify([patterns, tokenRules]).toLowerCase());
  const names = new Map<string, string>();
  const add = (name: string, label: string): void => {
    if (!names.has(name)) names.set(name, label);
  };

  // The names that stand for the most principals come first, and so become the examples.
  const certificate = [`spiffe://${word}.test`, `x500:CN=${word}`, `dns:${word}.test`, `email:${word}@${word}.test`];
  for (const name of [...certificate, `uri:urn:${word}`]) add(name, 'any other certificate');
  add(jwtPrincipal(`${word}.test`, word), 'any other token');
  const wildcards = patterns.filter((pattern) => /\/\*$|^jwt:[^#]*#\*$/.test(pattern));
  for (const pattern of wildcards) {
    add(pattern.slice(0, -1) + (isToken(pattern) && !pattern.includes('#') ? `${word}#${word}` : word), pattern);
  }
  const issuers = [...tokenRules.flatMap(({ issuer }) => issuer ?? []), ...valuesOf('iss', tokenRules)];
  for (const issuer of new Set(issuers)) {
    for (const each of withTenants(issuer, wildcards, word)) add(jwtPrincipal(each, word), jwtPrincipal(each, '*'));
  }
  const generalTokens = [...names].filter(([name]) => isToken(name));
  const general = new Set(wildcards);
  for (const pattern of patterns) if (!general.has(pattern)) add(pattern, pattern);

  // A rule on `sub` picks one subject of every issuer.
  const starts = new Set([...names.keys()].filter(isToken).map((name) => name.slice(0, name.indexOf('#') + 1)));
  for (const subject of valuesOf('sub', tokenRules)) for (const start of starts) add(start + subject, start + subject);
  // A subject with `/../` in it is below no `/*` of an `allow`.
  for (const [name, label] of generalTokens) add(`${name}/../${word}`, label);
  return names;
}

/** Whether two different templates might stand for one issuer. No name here stands for that issuer's subjects. */
export function templatesMayOverlap(tokenRules: readonly TokenRule[]): boolean {
  const templates = new Set(
    tokenRules.map(({ issuer = '' }) => issuer).filter((each) => TENANT_PLACEHOLDER.test(each)),
  );
  const heads = [...templates].map((template) => template.split(TENANT_PLACEHOLDER)[0]!);
  return heads.some((head, at) => heads.some((other, otherAt) => at !== otherAt && head.startsWith(other)));
}

function unusedWord(text: string): string {
  let word = 'someone';
  for (let count = 2; text.includes(word); count++) word = `someone${count}`;
  return word;
}

function valuesOf(claim: string, tokenRules: readonly TokenRule[]): string[] {
  const values = tokenRules.flatMap(({ claims }) => [claims[claim] ?? []].flat());
  return [...new Set(values.flatMap((value) => (typeof value === 'object' ? [] : String(value))))];
}

/**
 * The issuers that a template stands for: the issuer of an unknown tenant, and the issuers that a pattern singles out.
 */
function withTenants(issuer: string, wildcards: readonly string[], word: string): string[] {
  const parts = issuer.split(TENANT_PLACEHOLDER);
  if (parts.length === 1) return [issuer];
  const head = jwtPrincipal(parts[0]!, '').slice(0, -1);
  const singledOut = wildcards.flatMap((pattern) => {
    const run = (pattern.startsWith(head) && /^[\w.-]+/.exec(pattern.slice(head.length))?.[0]) || '';
    const issuers = Array.from(run, (_, last) => parts.join(run.slice(0, last + 1)));
    return issuers.filter((each) => jwtPrincipal(each, '').startsWith(pattern.slice(0, -1)));
  });
  return [parts.join(word), ...singledOut];
}
