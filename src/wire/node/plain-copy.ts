// Most results are plain data, which needs no trip through MessagePack on its way to JSON.
import type { ValueSettings } from '../values/settings.js';

type Holder = Record<string | number, unknown>;

const DOLLAR = 0x24;

/**
 * Copies a value for as long as its parts are plain, so that each getter is read once. From the first part that is not
 * plain, the copy holds the value's own parts, unread, and the encoder must judge the whole copy.
 */
export class PlainCopy {
  /** Whether the encoder would accept the whole value, and JSON needs no other forms than those of `leaves`. */
  isPlain: boolean;
  readonly root: [unknown];
  /** The places of bigints, dates, `undefined`, and the numbers that JSON.stringify would change. */
  readonly leaves: [holder: Holder, key: string | number][] = [];
  readonly #maxDepth: number;
  readonly #mindsSymbolKeys: boolean;
  /**
   * An estimate of the bytes that the JSON may still take. This bound stops a small value that refers to one part many
   * times.
   */
  #room: number;

  constructor(
    value: unknown,
    private readonly settings: ValueSettings,
  ) {
    ({ maxDepth: this.#maxDepth, maxMessageBytes: this.#room } = settings.limits);
    this.#mindsSymbolKeys = settings.strict || settings.warn !== undefined;
    // A declared type may claim any object.
    this.isPlain = settings.types.size === 0;
    this.root = [value];
    if (this.isPlain) this.#visit(this.root as unknown as Holder, 0, value, 0);
  }

  #visit(holder: Holder, key: string | number, value: unknown, depth: number): void {
    if (typeof value === 'string') this.#room -= value.length;
    else if (typeof value === 'number') {
      if (!Number.isFinite(value) || Object.is(value, -0)) this.leaves.push([holder, key]);
    } else if (typeof value === 'object') {
      if (value !== null) holder[key] = this.#copy(holder, key, value, depth);
    } else if (typeof value === 'bigint') {
      this.#room -= value.toString(16).length;
      this.leaves.push([holder, key]);
    } else if (value === undefined) this.leaves.push([holder, key]);
    else if (typeof value !== 'boolean') this.isPlain = false;
    this.#room--;
    if (this.#room < 0) this.isPlain = false;
  }

  #copy(holder: Holder, key: string | number, value: object, depth: number): unknown {
    const prototype: unknown = depth < this.#maxDepth && Object.getPrototypeOf(value);
    if (prototype === Object.prototype) {
      if (!('toJSON' in value || Symbol.asyncIterator in value)) return this.#record({ ...value }, depth + 1);
    } else if (prototype === Array.prototype) {
      const { length } = value as unknown[];
      if (length <= this.#room) return this.#list(value as unknown[], length, depth + 1);
    } else if (prototype === Date.prototype && !this.settings.isAttachment(value)) {
      this.leaves.push([holder, key]);
      return new Date((value as Date).getTime());
    }
    this.isPlain = false;
    return value;
  }

  #list(list: unknown[], length: number, depth: number): unknown[] {
    const copy: unknown[] = [];
    for (let index = 0; index < length; index++) {
      const item = list[index];
      copy.push(item);
      if (this.isPlain) this.#visit(copy as unknown as Holder, index, item, depth);
    }
    return copy;
  }

  #record(copy: Holder, depth: number): Holder {
    if (this.#mindsSymbolKeys && Object.getOwnPropertySymbols(copy).length > 0) this.isPlain = false;
    // V8 reads properties fastest in this form of loop.
    for (const key in copy) {
      if (!Object.prototype.hasOwnProperty.call(copy, key)) continue;
      // An object with such a key may have to be set apart from a form.
      if (key.charCodeAt(0) === DOLLAR) this.isPlain = false;
      if (!this.isPlain) break;
      this.#room -= key.length;
      this.#visit(copy, key, copy[key], depth);
    }
    return copy;
  }
}
