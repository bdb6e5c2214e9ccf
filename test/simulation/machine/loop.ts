// Simulated time. Hosts affect each other only through events. One event runs at a time, with all the promises that
// follow from it, so the loop always knows whose code is running.
import { setImmediate as nextTurn } from 'node:timers/promises';

/** What `Date.now()` gives when a simulation begins. */
export const EPOCH = Date.UTC(2100, 0, 1);
const MAX_STEPS = 300_000;

export interface ScheduledEvent {
  readonly host: Host;
  readonly dueAt: number;
  /** Later than `dueAt` if the host was frozen or busy then. */
  runsAt: number;
  /** Absent once the event has been cancelled. */
  task: (() => void) | undefined;
  keepsAlive?: boolean;
}

/** One process. A restart makes a new host. */
export class Host {
  alive = true;
  /** The host handles no event before this time. */
  frozenUntil = 0;
  /** A host that computes runs ahead of the loop, until this time. */
  busyUntil = 0;
  /** The texts whose signatures the host has checked: its callers' tokens and grants. */
  readonly verified: string[] = [];

  constructor(
    readonly loop: Loop,
    readonly name: string,
    readonly address: string,
  ) {}

  get time(): number {
    return Math.max(this.loop.time, this.busyUntil);
  }

  at(time: number, task: () => void): ScheduledEvent {
    return this.loop.add({ host: this, dueAt: time, runsAt: time, task });
  }

  /** Runs `task` as this host's own code, as soon as the host can. */
  soon(task: () => unknown): void {
    this.at(this.loop.current.time, () => void task());
  }

  /** Lets time pass without a turn of the event loop, as a computation does. */
  compute(ms: number): void {
    this.busyUntil = this.time + ms;
  }
}

export class Loop {
  time = 0;
  /** The host that stands for everything outside the processes: the network, the faults and the checks. */
  readonly outside = new Host(this, 'world', '');
  current = this.outside;
  readonly trace: string[] = [];
  /** The next event is the last. */
  readonly #events: ScheduledEvent[] = [];
  #steps = 0;

  note(text: string): void {
    this.trace.push(`${String(this.current.time).padStart(6)} ${this.current.name}: ${text}`);
  }

  add(event: ScheduledEvent): ScheduledEvent {
    let [low, high] = [0, this.#events.length];
    while (low < high) {
      const middle = (low + high) >> 1;
      const other = this.#events[middle]!;
      if ((other.runsAt - event.runsAt || other.dueAt - event.dueAt) > 0) low = middle + 1;
      else high = middle;
    }
    this.#events.splice(low, 0, event);
    return event;
  }

  /** The timers that would hold a live process open. */
  heldOpen(): ScheduledEvent[] {
    return this.#events.filter(({ host, task, keepsAlive }) => host.alive && task && keepsAlive);
  }

  async runFor(ms: number): Promise<void> {
    const end = this.time + ms;
    while (this.#events.length > 0 && this.#events.at(-1)!.runsAt <= end) {
      const event = this.#events.pop()!;
      const { host } = event;
      if (!event.task || !host.alive) continue;
      this.time = Math.max(this.time, event.runsAt);
      const freeAt = Math.max(host.frozenUntil, host.busyUntil);
      if (freeAt > this.time) {
        this.add(Object.assign(event, { runsAt: freeAt }));
        continue;
      }
      this.current = host;
      event.task();
      // Node's own code, and release 0.2, take real turns.
      do {
        if (++this.#steps > MAX_STEPS) throw new Error(`${host.name} never comes to rest`);
        await nextTurn();
      } while (process.getActiveResourcesInfo().includes('Immediate'));
    }
    this.current = this.outside;
    this.time = end;
  }
}

/** Waits on the clock of the host whose code is running. */
export const sleep = (ms: number) => new Promise<void>((resolve) => setTimeout(resolve, ms));
