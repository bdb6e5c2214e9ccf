// This file reads defaults and fallbacks, which a snapshot holds as text.
import { dropPromise } from '../../support/maybe-async.js';
import { written } from './code.js';
import { fits } from './examples.js';
import { literal, UNDEFINED, union, type Shape } from './shape.js';

/** A default such as a new id has no value that two runs would agree on. */
const COMPUTED = '(computed)';

/** A default's text, and its value if the value is always the same. */
export type Default = { readonly text: string; readonly value: unknown } | { readonly text: typeof COMPUTED };

/** `given` is a value, or a function that makes one. A function is called twice, the second time in another year. */
export function readDefault(given: unknown): Default {
  if (typeof given !== 'function') return { text: written(given), value: given };
  if (given.length > 0) return { text: COMPUTED };
  const make = (): unknown => dropPromise((given as () => unknown)());
  try {
    const value = make();
    const text = written(value);
    return !(value instanceof Promise) && written(inAnotherYear(make)) === text ? { text, value } : { text: COMPUTED };
  } catch {
    // The function needs something that only the running service has.
    return { text: COMPUTED };
  }
}

function inAnotherYear(task: () => unknown): unknown {
  const RealDate = Date;
  // The loop waits for the next millisecond, so that code which holds the real `Date.now` sees the time move too.
  for (const start = Date.now(); Date.now() === start;);
  const later = RealDate.now() + 400 * 86_400_000 + 3_723_000;
  globalThis.Date = new Proxy(RealDate, {
    get: (target, key) => (key === 'now' ? () => later : (Reflect.get(target, key) as unknown)),
    construct: (target, args) => Reflect.construct(target, args.length > 0 ? args : [later]) as Date,
  });
  try {
    return task();
  } finally {
    globalThis.Date = RealDate;
  }
}

/** The shape of a schema that validates its default and refuses it, so that a call which relies on the default fails. */
export function ifRefused(fallback: Default, inner: Shape): Shape | undefined {
  if (!('value' in fallback) || fits(inner, fallback.value, 'input') !== 'no') return undefined;
  return { type: 'other', name: `invalid default ${fallback.text}`, parts: [inner] };
}

/** zod's `default` skips the schema, so it may give a value that the schema never would. */
export function withUncheckedDefault(fallback: Default, inner: Shape): Shape {
  const missing = { ...UNDEFINED, default: fallback.text };
  if (!('value' in fallback)) return union(missing, inner);
  const { value, text } = fallback;
  const verdict = fits(inner, value, 'output');
  if (Object(value) !== value) return union(verdict === 'yes' ? missing : { ...missing, gives: literal(value) }, inner);
  return union(
    verdict === 'no' ? { ...missing, gives: { type: 'other', name: `default ${text}`, parts: [] } } : missing,
    inner,
  );
}
