// A shape is a list of keys that objects are sent with. Each shape is checked and encoded once, and then only compared.
import { pack } from '../writer.js';
import { MAX_KEYS } from './definition.js';

const RECORD_KEY = /^(?!__proto__$|constructor$)[@-z][ -~]{0,30}$/;
const MAX_GROUPS = 256;
const MAX_IN_GROUP = 8;

export class RecordShape {
  /** The text is equal for shapes with the same keys. */
  readonly text: string;
  #packed: Uint8Array | undefined;

  constructor(readonly keys: readonly string[]) {
    this.text = keys.join('\n');
  }

  /** The list of keys as MessagePack. The bytes are copied, since the writer cuts its output from a large buffer. */
  get packed(): Uint8Array {
    return (this.#packed ??= pack(this.keys).slice());
  }
}

// Shapes are grouped by their middle key, since many shapes begin or end alike. The cache only saves work, and no peer
// can tell what it holds.
const groups = new Map<string | undefined, RecordShape[]>();

/** Gives nothing if an object with these keys cannot be a record. */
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
