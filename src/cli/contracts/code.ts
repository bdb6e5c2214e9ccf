// A snapshot cannot hold the application's functions, so this file makes fingerprints of them.
import { createHash } from 'node:crypto';
import { inspect } from 'node:util';
import { runInNewContext, Script } from 'node:vm';
import type { Code } from './shape.js';

const MAX_SOURCE_LENGTH = 10_000;
const BUILT_IN = new Set([
  ...(runInNewContext('Object.getOwnPropertyNames(globalThis)') as string[]).filter(
    (name) => !/^(globalThis|eval|Function)$/.test(name),
  ),
  ...['URL', 'URLSearchParams', 'TextEncoder', 'TextDecoder', 'Buffer', 'atob', 'btoa', 'async', 'await', 'of'],
]);
const WORD = /(?<![\p{ID_Continue}$\\])[\p{ID_Start}$_][\p{ID_Continue}$]*/gu;

/** `fn` is missing if the schema's library keeps the function in a closure. */
export function codeOf(name: string, fn: unknown): Code {
  if (typeof fn !== 'function') return { name, hidden: 'its library hides the function' };
  const text = Function.prototype.toString.call(fn).replace(/\r\n?/g, '\n');
  const isNative = /^function \w+\(\) \{\s*\[native code\]\s*\}$/.test(text);
  const owner = isNative ? ownerOf(fn) : '';
  const source = createHash('sha256')
    .update(owner + text)
    .digest('hex')
    .slice(0, 16);
  const hidden = isNative ? undefined : whatItHides(text);
  return { name, source, ...(hidden && { hidden }) };
}

/** Names the built-in that has this function, since `JSON.parse` and `Date.parse` have one text. A global has none. */
function ownerOf(fn: { name: string }): string {
  const holds = (owner: unknown): boolean => Object.getOwnPropertyDescriptor(Object(owner), fn.name)?.value === fn;
  return holds(globalThis) ? '' : ([...BUILT_IN].find((name) => holds(Reflect.get(globalThis, name))) ?? '');
}

/**
 * Says why a function's text does not show what it does. Equal text behaves alike only if it uses no variable from
 * outside. JavaScript's own parser tells what each word is, by which replacements still compile. Nothing is run.
 */
function whatItHides(text: string): string | undefined {
  const wrapped = [`(${text})`, `({${text}})`].find(compiles);
  if (!wrapped || text.length > MAX_SOURCE_LENGTH) return 'the text of its function cannot be read';
  const [declared, used] = [new Set<string>(), new Set<string>()];
  for (const { 0: word, index } of wrapped.matchAll(WORD)) {
    if (BUILT_IN.has(word) || declared.has(word)) continue;
    const compilesAs = (other: string): boolean =>
      compiles(wrapped.slice(0, index) + other + wrapped.slice(index + word.length));
    const isKeyword = !['this', 'import', 'super'].includes(word) && !compiles(`var ${word}`);
    // A reserved word may stand in a string, in a comment and as a property's name, but not for a variable.
    if (isKeyword || compilesAs('enum')) continue;
    // A member such as `a.b` cannot stand where a variable is declared. The second form is for the shorthand `{ word
    // }`.
    (compilesAs('a.b') || compilesAs('a: a.b') ? used : declared).add(word);
  }
  const outside = [...used].filter((word) => !declared.has(word));
  return outside.length > 0 ? `it uses ${outside.slice(0, 3).join(', ')} from outside its own text` : undefined;
}

function compiles(source: string): boolean {
  try {
    new Script(source);
    return true;
  } catch {
    return false;
  }
}

/** Writes a value on one line, in the same way in every run. */
export function written(value: unknown): string {
  const whole = { depth: 20, maxArrayLength: null, maxStringLength: null };
  return inspect(value, { ...whole, sorted: true, breakLength: Infinity, compact: true });
}

/** A check or transform of the library's own, known by its name and its settings. */
export function builtIn(name: string, settings: Record<string, unknown>, pattern?: unknown): Code {
  const given = Object.entries(settings).filter(([, value]) => value != null && typeof value !== 'function');
  return {
    name: given.length > 0 ? `${name} ${written(Object.fromEntries(given))}` : name,
    ...(pattern instanceof RegExp && { pattern: String(pattern) }),
  };
}

export function without(record: object, keys: readonly string[]): Record<string, unknown> {
  return Object.fromEntries(Object.entries(record).filter(([key]) => !keys.includes(key)));
}
