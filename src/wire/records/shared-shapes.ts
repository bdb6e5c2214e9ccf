// Each end of a connection tells the other its shapes, by number. Neither end ever forgets or changes a shape, so a
// value can be decoded at any later time, or never.
import type { KnownRecords } from '../codec.js';
import type { Message } from '../message.js';
import { malformed } from '../problems.js';
import { Kind } from '../protocol.js';
import { fitRecord, type RecordShape } from './shapes.js';

const MAX_SHAPES = 128;
const MAX_KEYS_IN_ALL = 1024;

export class SentShapes {
  readonly #numbers = new Map<string, number>();
  /** A shape is shared when it is sent for the second time, so that keys which are data seldom take up room. */
  readonly #sentOnce = new WeakSet<RecordShape>();
  #keys = 0;

  constructor(private readonly outbox: { write(kind: number, flags: number, id: number, head: Uint8Array): void }) {}

  /** The numbers of these shapes, as they stand before a body. Undefined unless the peer knows them all. */
  numbersOf(shapes: readonly RecordShape[]): Uint8Array | undefined {
    const numbers = new Uint8Array(1 + shapes.length);
    numbers[0] = shapes.length;
    let areAllKnown = true;
    for (let index = 0; index < shapes.length; index++) {
      const number = this.#numbers.get(shapes[index]!.text) ?? this.#share(shapes[index]!);
      if (number === undefined) areAllKnown = false;
      else numbers[1 + index] = number;
    }
    return areAllKnown ? numbers : undefined;
  }

  #share(shape: RecordShape): number | undefined {
    const number = this.#numbers.size;
    if (number === MAX_SHAPES || this.#keys + shape.keys.length > MAX_KEYS_IN_ALL) return undefined;
    if (!this.#sentOnce.has(shape)) return void this.#sentOnce.add(shape);
    this.#keys += shape.keys.length;
    this.#numbers.set(shape.text, number);
    this.outbox.write(Kind.SHAPE, 0, number, shape.packed);
    return number;
  }
}

export class ReceivedShapes {
  readonly #shapes: string[][] = [];
  #keys = 0;

  get all(): KnownRecords {
    return this.#shapes;
  }

  add(message: Message): void {
    const keys = message.head();
    if (message.id !== this.#shapes.length || !Array.isArray(keys) || !fitRecord(keys)) {
      throw malformed('a shape needs the next number and a list of short keys');
    }
    this.#keys += keys.length;
    if (message.id >= MAX_SHAPES || this.#keys > MAX_KEYS_IN_ALL) {
      throw malformed(`a connection has at most ${MAX_SHAPES} shapes, with ${MAX_KEYS_IN_ALL} keys in all`);
    }
    this.#shapes.push(keys);
  }
}
