import type { Clock } from './clock.js';

export interface Timed {
  /** The deadline is on the clock's `elapsed` scale. */
  readonly deadline: number;
  /** The item's place in the queue, or -1. Only the queue writes this field. */
  place: number;
  expire(): void;
}

/**
 * Keeps many deadlines on one timer, since a timer for each call would cost more than the call. Nearly all deadlines
 * are removed long before they are due, so they are put into a binary heap only when the timer fires.
 */
export class Deadlines {
  readonly #unordered: Timed[] = [];
  readonly #heap: Timed[] = [];
  #armedFor = Infinity;
  #disarm: (() => void) | undefined;

  /** `detached` keeps the timer out of the scope of whichever call happens to set the timer. */
  constructor(
    private readonly clock: Clock,
    private readonly detached: (task: () => void) => void,
  ) {}

  add(item: Timed): void {
    if (item.deadline === Infinity || item.place >= 0) return;
    item.place = this.#unordered.push(item) - 1;
    if (item.deadline < this.#armedFor) this.#arm(item.deadline);
  }

  remove(item: Timed): void {
    const { place } = item;
    if (place < 0) return;
    item.place = -1;
    const list = this.#unordered[place] === item ? this.#unordered : this.#heap;
    const last = list.pop()!;
    if (last === item) return;
    if (list === this.#heap) this.#settle(last, place);
    else put(list, place, last);
  }

  #arm(deadline: number): void {
    this.#disarm?.();
    this.#armedFor = deadline;
    this.detached(() => (this.#disarm = this.clock.after(deadline - this.clock.elapsed(), () => this.#expire())));
  }

  #expire(): void {
    this.#armedFor = Infinity;
    for (let first = this.#earliest(); first; first = this.#earliest()) {
      if (first.deadline > this.clock.elapsed()) return this.#arm(first.deadline);
      this.remove(first);
      first.expire();
    }
  }

  #earliest(): Timed | undefined {
    for (const item of this.#unordered.splice(0)) this.#settle(item, this.#heap.push(item) - 1);
    return this.#heap[0];
  }

  /** Moves an item from `start` to where it belongs. */
  #settle(item: Timed, start: number): void {
    const heap = this.#heap;
    let place = start;
    for (;;) {
      let next = (place - 1) >> 1;
      if (place === 0 || heap[next]!.deadline <= item.deadline) {
        next = 2 * place + 1;
        if (next + 1 < heap.length && heap[next + 1]!.deadline < heap[next]!.deadline) next++;
        if (next >= heap.length || heap[next]!.deadline >= item.deadline) break;
      }
      put(heap, place, heap[next]!);
      place = next;
      heap[place] = item;
    }
    put(heap, place, item);
  }
}

function put(list: Timed[], place: number, item: Timed): void {
  list[place] = item;
  item.place = place;
}
