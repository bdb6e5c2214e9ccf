// The lists of keys that objects are sent with. Each is checked and encoded once, and then only compared.
import { pack } from '../writer.js';
import { MAX_KEYS } from './definition.js';

const RECORD_KEY = /^(?!__proto__$|constructor$)[@-z][ -~]{0,30}$/;
const MAX_GROUPS = 256;
const MAX_IN_GROUP = 8;

export class RecordShape {
  /** Equal for shapes with the same keys. */
  readonly text: string;
  #packed: Uint8Array | undefined;

  constructor(readonly keys: readonly string[]) {
    this.text = keys.join('\n');
  }

  /** The list of keys, as MessagePack. A copy, since the writer cuts its output from a large buffer. */
  get packed(): Uint8Array {
    return (this.#packed ??= pack(this.keys).slice());
  }
}

// By the middle key, since many shapes begin or end alike. This only saves work: no peer can tell what it holds.
const groups = new Map<string | undefined, RecordShape[]>();

/** Undefined if an object with these keys cannot be a record. */
export function shapeOf(keys: readonly string[]): RecordShape | undefined {
  const middle = keys[keys.length >> 1];
  const group = groups.get(middle) ?? [];
  for (const shape of group) if (areSame(shape.keys, keys)) return shape;
  if (keys.length === 0 || !fitRecord(keys)) return undefined;
  if (groups.size >= MAX_GROUPS && group.length === 0) groups.clear();
  const shape = new RecordShape(keys);
  groups.set(middle, [shape, ...group.slice(0, MAX_IN_GROUP - 1)]);
  return shape;
}

export function fitRecord(keys: readonly unknown[]): keys is string[] {
  return keys.length <= MAX_KEYS && keys.every((key) => typeof key === 'string' && RECORD_KEY.test(key));
}

function areSame(known: readonly string[], keys: readonly string[]): boolean {
  if (known.length !== keys.length) return false;
  for (let index = 0; index < keys.length; index++) if (known[index] !== keys[index]) return false;
  return true;
}
