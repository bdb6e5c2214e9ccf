import { RemoteError } from '../../errors.js';
import { dropPromise } from '../../support/maybe-async.js';
import { quoted } from '../../support/text.js';
import { asBuffer } from '../bytes.js';
import { malformed } from '../problems.js';
import { recordOf } from '../sparse-objects.js';
import { binaryFrom, urlFrom } from './built-ins.js';
import { KeyBudget } from './colliding-keys.js';
import { ErrorBuilder } from './error-value.js';
import type { ValueSettings } from './settings.js';

const BAD_TAG = 'a tag is unknown or has the wrong parts';

/** Replaces, in place, each tag in decoded data by the value that it stands for. */
export function revive(data: unknown, attachments: readonly unknown[], settings: ValueSettings): unknown {
  let errors: ErrorBuilder | undefined;
  let errorDepth = 0;
  let keys: KeyBudget | undefined;

  function walk(value: unknown): unknown {
    if (typeof value !== 'object' || value === null || value instanceof Uint8Array) return value;
    if (Array.isArray(value)) {
      for (let i = 0; i < value.length; i++) value[i] = walk(value[i]);
      return value;
    }
    const record = value as Record<string, unknown>;
    if (Object.hasOwn(record, '$')) return untag(record.$);
    for (const key of Object.keys(record)) record[key] = walk(record[key]);
    return notThenable(record);
  }

  function untag(tagged: unknown): unknown {
    if (!Array.isArray(tagged)) throw malformed('a tag must be a list');
    const [tag, first, second] = tagged as unknown[];
    if (tag === 'attachment' && typeof first === 'number' && first in attachments) return attachments[first];
    if (tag === 'bigint' && typeof first === 'string' && /^-?[0-9a-f]+$/.test(first)) {
      return first.startsWith('-') ? -BigInt(`0x${first.slice(1)}`) : BigInt(`0x${first}`);
    }
    if (tag === 'date' && typeof first === 'number') return new Date(first);
    if (tag === 'buffer' && first instanceof Uint8Array) return asBuffer(first);
    if (tag === 'string' && typeof first === 'string') return parseString(first);
    if (tag === '-0') return -0;
    if (tag === 'set') return setOf(partsOf(tagged, 1));
    if (tag === 'map') return mapOf(partsOf(tagged, 2));
    if (tag === 'object') return objectOf(partsOf(tagged, 2));
    if (tag === 'error') return errorOf(first);
    if (tag === 'binary' && typeof first === 'string' && second instanceof Uint8Array) return binaryFrom(first, second);
    if (tag === 'url' && typeof first === 'string') return urlFrom(first);
    if (tag === 'type' && typeof first === 'string') {
      // An unknown type inside an error is dropped, since an error without one of its fields says more than no error.
      if (errorDepth > 0 && !settings.types.has(first)) return undefined;
      return notThenable(instanceOf(first, walk(second), settings));
    }
    throw malformed(BAD_TAG);
  }

  function errorOf(description: unknown): Error {
    errorDepth++;
    const described = walk(description);
    errorDepth--;
    return notThenable((errors ??= new ErrorBuilder(settings.errors)).build(described));
  }

  function partsOf(tagged: unknown[], stride: number): unknown[] {
    if ((tagged.length - 1) % stride !== 0) throw malformed('a key has no value');
    return walk(tagged.slice(1)) as unknown[];
  }

  function setOf(items: unknown[]): Set<unknown> {
    const set = new Set();
    (keys ??= new KeyBudget()).fill(items, 1, (index) => set.add(items[index]).size);
    return set;
  }

  function mapOf(parts: unknown[]): Map<unknown, unknown> {
    const map = new Map();
    (keys ??= new KeyBudget()).fill(parts, 2, (index) => map.set(parts[index], parts[index + 1]).size);
    return map;
  }

  function objectOf(parts: unknown[]): object {
    const entries: [string, unknown][] = [];
    for (let index = 0; index < parts.length; index += 2) {
      const key = parts[index];
      if (typeof key !== 'string') throw malformed(BAD_TAG);
      (keys ??= new KeyBudget()).payForString(key);
      entries.push([key, parts[index + 1]]);
    }
    return notThenable(recordOf(entries));
  }

  return walk(data);
}

export function instanceOf(name: string, data: unknown, { types }: ValueSettings): unknown {
  const type = types.get(name);
  if (!type) {
    const message = `the value holds a ${quoted(name)}, which the receiver must list in its option types`;
    throw new RemoteError('INVALID_ARGUMENT', message, { reason: 'unknown-type' });
  }
  try {
    return dropPromise(type.decode(data));
  } catch (cause) {
    // The message leaves out what `decode` threw, which may quote the data or reveal the receiver's internals.
    const message = `the value holds a ${quoted(name)} that the receiver's decode refused`;
    throw new RemoteError('INVALID_ARGUMENT', message, { reason: 'decode-failed', cause });
  }
}

// `await` would call a function named `then`, and so hand the peer control of a promise that has no deadline.
function notThenable<T>(value: T): T {
  if (typeof (value as { then?: unknown } | undefined)?.then === 'function')
    throw malformed('a function is named "then"');
  return value;
}

function parseString(json: string): string {
  try {
    if (json.startsWith('"')) return JSON.parse(json) as string;
  } catch {
    // The string is refused below.
  }
  throw malformed('a string tag must hold a JSON string');
}
