import { parseConstraint } from '../constraints/parse.js';
import { PRINCIPAL_TYPES, principalMatcher } from '../constraints/principal.js';
import { NO_CONSTRAINTS, type ConstraintSet, type Sourced } from '../constraints/sourced.js';
import { parseTokenRule, type CallerRule } from '../constraints/token-rule.js';
import { AuthenticationPermission, type DelegatePermissionOptions } from '../negotiation/permission.js';
import type { ClientRules, ObjectRules, PolicyContent, PolicyRules } from '../negotiation/policy-source.js';
import { suggest } from '../support/options.js';
import { quoted } from '../support/text.js';
import { at, plain, policyError, readDocument, type Item } from './document.js';

const RULES = ['require', 'prefer', 'allow', 'deny', 'actors'];
const PERMISSION_KEYS = { connect: ['as', 'to'], delegate: ['as', 'to', 'servers', 'methods', 'hops', 'lifetimeMs'] };

type ItemsByKey = ReadonlyMap<string, Item>;

/** Reads the text of a policy file. Nothing is ignored, so whatever is not understood is an error. */
export function parsePolicy(text: string, file: string): PolicyContent {
  const root = readDocument(text, file);
  if (root.value === null) throw policyError(root.source, 'the file is empty; a policy starts with "version: 1"');
  // The version is checked first, since a later format may have other keys.
  const version = mapping(root, 'a policy').get('version');
  if (version && version.value !== 1) throw policyError(version.source, 'version must be the number 1');
  const top = mapping(root, 'a policy', ['version', '$schema', 'objects', 'client']);
  if (!version) throw policyError(root.source, 'the version is missing; add "version: 1"');
  const [schema, objects, client] = [top.get('$schema'), top.get('objects'), top.get('client')];
  if (schema && typeof schema.value !== 'string') throw policyError(schema.source, '$schema must be a string');
  // A `$schema` that is a block of text would swallow the rules that are indented below it.
  if (typeof schema?.value === 'string' && /:\s/.test(schema.value)) {
    throw policyError(schema.source, '$schema must be a URL or a path; are rules indented below it?');
  }
  if (!objects && !client) {
    throw policyError(root.source, 'the file has no objects and no client; for no rules, write "objects: {}"');
  }
  return { objects: named(objects, 'objects', objectRules), client: client ? clientRules(client) : NO_CONSTRAINTS };
}

/** Each entry of each `deny` in a valid file, with its line. */
export function denyEntriesIn(text: string, file: string): { source: string; rule: CallerRule }[] {
  const child = (item: Item | undefined, key: string): Item | undefined => item && mapping(item, key).get(key);
  const children = (item: Item | undefined): Item[] => (item ? [...mapping(item, 'entries').values()] : []);
  return children(child(readDocument(text, file), 'objects'))
    .flatMap((object) => [object, ...children(child(object, 'methods'))])
    .flatMap((entry) => list(child(entry, 'deny'), 'deny'))
    .map((entry) => ({ source: entry.source, rule: plain(entry) as CallerRule }));
}

function objectRules(item: Item, name: string): ObjectRules {
  const entries = mapping(item, `object ${quoted(name)}`, [...RULES, 'methods']);
  const methods = named(entries.get('methods'), 'methods', (method, methodName) =>
    rules(method, mapping(method, `method ${quoted(methodName)}`, RULES)),
  );
  return { ...rules(item, entries), methods };
}

function rules({ source }: Item, entries: ItemsByKey): PolicyRules {
  const [allow, deny, actors] = [entries.get('allow'), entries.get('deny'), entries.get('actors')];
  return {
    source,
    ...constraints(entries),
    ...(allow && { allow: allowRule(allow) }),
    ...(deny && { deny: callerRules(deny, 'deny') }),
    ...(actors && { actors: patterns(actors, 'actors') }),
  };
}

function allowRule(item: Item): NonNullable<PolicyRules['allow']> {
  const { value } = item;
  if (value === 'anyone' || value === 'authenticated') return value;
  if (Array.isArray(value)) return callerRules(item, 'allow');
  const problem = 'allow must be anyone, authenticated or a list of principal patterns and { issuer, claims } rules';
  if (typeof value !== 'string') throw policyError(item.source, problem);
  const remedy = value.includes(':') ? `write [${quoted(value)}]` : suggest(value, ['anyone', 'authenticated']);
  throw policyError(item.source, `${problem}; ${remedy}`);
}

function callerRules(item: Item, name: string): CallerRule[] {
  return list(item, name).map((entry) => {
    if (!(entry.value instanceof Map)) return pattern(entry, name);
    // With a space after its colon, a principal is a YAML mapping too.
    const [first = ''] = entry.value.keys();
    if (first.includes(':') || PRINCIPAL_TYPES.includes(first.toLowerCase())) return pattern(entry, name);
    mapping(entry, `a rule of ${name}`, ['issuer', 'claims']);
    return at(entry, () => parseTokenRule(plain(entry), name));
  });
}

function patterns(item: Item, name: string): string[] {
  return list(item, name).map((entry) => pattern(entry, name));
}

function pattern(entry: Item, name: string): string {
  const { value } = entry;
  if (typeof value !== 'string') throw policyError(entry.source, `${name}: a principal is a string; put it in quotes`);
  // In [x500:CN=alice,O=Dev], YAML ends the first entry at the comma.
  if (/^[\w.]+ *=/.test(value)) {
    const remedy = 'write a distinguished name in quotes, as "x500:CN=alice,O=Dev"';
    throw policyError(entry.source, `${name}: bad principal ${quoted(value)}; ${remedy}`);
  }
  at(entry, () => principalMatcher([value], name));
  return value;
}

function constraints(entries: ItemsByKey): ConstraintSet {
  const read = (name: string): Sourced[] =>
    list(entries.get(name), name).map((entry) => ({
      constraint: at(entry, () => parseConstraint(plain(entry))),
      source: entry.source,
    }));
  return { require: read('require'), prefer: read('prefer') };
}

function clientRules(item: Item): ClientRules {
  const entries = mapping(item, 'client', ['require', 'prefer', 'permissions']);
  const permissions = entries.get('permissions');
  return {
    ...constraints(entries),
    ...(permissions && { permissions: list(permissions, 'permissions').map(permission) }),
  };
}

function permission(item: Item): AuthenticationPermission {
  const [first, second] = mapping(item, 'a permission', Object.keys(PERMISSION_KEYS));
  if (!first || second) throw policyError(item.source, 'a permission has one key: connect or delegate');
  const [action, body] = first as [keyof typeof PERMISSION_KEYS, Item];
  const entries = mapping(body, action, PERMISSION_KEYS[action]);
  // The patterns are checked here too, so that an error gives the pattern's own line.
  for (const name of ['as', 'to', 'servers']) {
    const given = entries.get(name);
    if (given) patterns(Array.isArray(given.value) ? given : { ...given, value: [given] }, name);
  }
  return at(body, () => AuthenticationPermission[action](plain(body) as DelegatePermissionOptions));
}

function named<T>(item: Item | undefined, what: string, read: (item: Item, name: string) => T): Map<string, T> {
  return new Map([...(item ? mapping(item, what) : [])].map(([name, entry]) => [name, read(entry, name)]));
}

function mapping({ source, value }: Item, what: string, known?: readonly string[]): ItemsByKey {
  if (!(value instanceof Map)) throw policyError(source, `${what} must be a mapping${ifBlank(value, '{}')}`);
  for (const [key, entry] of value) {
    if (!known || known.includes(key)) continue;
    throw policyError(entry.source, `unknown key ${quoted(key)} in ${what}; ${suggest(key, known)}`);
  }
  return value;
}

function list(item: Item | undefined, what: string): Item[] {
  if (!item) return [];
  if (Array.isArray(item.value)) return item.value;
  throw policyError(item.source, `${what} must be a list${ifBlank(item.value, '[]')}`);
}

// A key without a value may be the end of a file that was cut off.
function ifBlank(value: Item['value'], empty: string): string {
  return value === null ? `, but has no value; is the file cut off? For none, write ${empty}` : '';
}
