// This file writes what `read-notation.ts` reads. All but plain data goes through the encoder, so the same values
// travel as on a WebSocket.
import { recordOf } from '../sparse-objects.js';
import { dataOf, encode, type Payload } from '../values/payload.js';
import type { ValueSettings } from '../values/settings.js';
import { PlainCopy } from './plain-copy.js';
import { formOf } from './read-notation.js';

export interface Spelling {
  /** Whether a field that holds `undefined` is written, or left out as JSON Schema expects of an optional field. */
  readonly keepsUndefined: boolean;
  /** What stands for minus zero, if not its form. */
  readonly minusZero?: string;
  /** Gives what stands for a reference or a stream. `all` lists the value's references and streams. */
  attachment(index: number, all: readonly object[]): unknown;
}

/**
 * Gives what JSON.stringify can write for a value. Refuses the value with the path, from `root`, to a part that cannot
 * travel.
 */
export function toNotation(value: unknown, root: string, settings: ValueSettings, spelling: Spelling): unknown {
  const copy = new PlainCopy(value, settings);
  if (copy.isPlain) {
    for (const [holder, key] of copy.leaves) {
      const isLeftOut = holder[key] === undefined && !spelling.keepsUndefined && !Array.isArray(holder);
      if (!isLeftOut) holder[key] = spellLeaf(holder[key] as Leaf, spelling);
    }
    return copy.root[0];
  }
  const payload = encode(copy.root[0], root, settings, true);
  const notation = payloadToNotation(payload, spelling);
  payload.buffer?.release();
  return notation;
}

/** Like `toNotation`, but for a value that has been encoded already. */
export function payloadToNotation(payload: Payload, spelling: Spelling): unknown {
  return new Speller(spelling, payload.attachments ?? []).spell(dataOf(payload));
}

type Leaf = bigint | number | Date | undefined;

function spellLeaf(leaf: Leaf, { minusZero }: Spelling): unknown {
  if (leaf === undefined) return { $undefined: true };
  if (typeof leaf === 'bigint') return { $bigint: String(leaf) };
  if (leaf === 0) return minusZero ?? { $number: '-0' };
  return typeof leaf === 'number' ? { $number: String(leaf) } : { $date: leaf.toJSON() };
}

/** Changes decoded data in place. */
class Speller {
  constructor(
    private readonly spelling: Spelling,
    private readonly attachments: readonly object[],
  ) {}

  spell(flat: unknown): unknown {
    if (flat === undefined || (typeof flat === 'number' && !Number.isFinite(flat)))
      return spellLeaf(flat, this.spelling);
    if (typeof flat !== 'object' || flat === null) return flat;
    if (Array.isArray(flat)) return this.#list(flat);
    if (flat instanceof Uint8Array) return { $bytes: base64(flat) };
    const record = flat as Record<string, unknown>;
    return Object.hasOwn(record, '$') ? this.#tagged(record.$ as unknown[]) : this.#object(record);
  }

  #list(list: unknown[]): unknown[] {
    for (let index = 0; index < list.length; index++) list[index] = this.spell(list[index]);
    return list;
  }

  #object(record: Record<string, unknown>): object {
    let written = 0;
    let last = '';
    // V8 reads properties fastest in this form of loop.
    for (const key in record) {
      if (!Object.prototype.hasOwnProperty.call(record, key)) continue;
      const field = record[key];
      if (field === undefined && !this.spelling.keepsUndefined) continue;
      written++;
      last = key;
      if (typeof field === 'string') continue;
      const spelled = this.spell(field);
      if (spelled !== field) record[key] = spelled;
    }
    return written === 1 && formOf([last]) ? { $object: record } : record;
  }

  #tagged([tag, ...parts]: unknown[]): unknown {
    const [first, second] = parts;
    switch (tag) {
      case 'string':
        return JSON.parse(first as string);
      case '-0':
        return spellLeaf(-0, this.spelling);
      case 'bigint':
        return { $bigint: decimal(first as string) };
      case 'buffer':
        return this.spell(first);
      case 'binary':
        return { $binary: [first, base64(second as Uint8Array)] };
      case 'url':
        return { $url: first };
      case 'date':
        return spellLeaf(new Date(first as number), this.spelling);
      case 'set':
        return { $set: this.#list(parts) };
      case 'map':
        return { $map: pairsOf(this.#list(parts)) };
      case 'type':
        return { $type: this.#list(parts) };
      case 'error':
        return { $error: this.#error(first as Record<string, unknown>) };
      case 'object':
        return this.#object(recordOf(pairsOf(parts).map(([key, field]) => [this.spell(key) as string, field])));
      default:
        return this.spelling.attachment(first as number, this.attachments);
    }
  }

  #error(described: Record<string, unknown>): object {
    const given = ['name', 'message', 'code', 'class', 'fields'].filter((key) => described[key] !== undefined);
    return Object.fromEntries(given.map((key) => [key, this.spell(described[key])]));
  }
}

function base64({ buffer, byteOffset, length }: Uint8Array): string {
  return Buffer.from(buffer, byteOffset, length).toString('base64');
}

function decimal(hex: string): string {
  return hex.startsWith('-') ? `-${decimal(hex.slice(1))}` : String(BigInt(`0x${hex}`));
}

function pairsOf(parts: readonly unknown[]): [unknown, unknown][] {
  return Array.from({ length: parts.length / 2 }, (_, pair) => [parts[2 * pair], parts[2 * pair + 1]]);
}
