import { AsyncLocalStorage } from 'node:async_hooks';
import type { Logger } from 'securecall';
import { ONCE_METHODS } from './application/contracts.js';
import { History } from './history.js';
import { Host, Loop } from './machine/loop.js';
import { Network } from './machine/network.js';
import { Random } from './machine/random.js';
import { current, previous, type Release } from './application/release.js';
import { themeOf, type Fault } from './themes.js';

/** Short, so that a few simulated seconds hold many heartbeats, timeouts and redials. */
export const HEARTBEAT_MS = 1500;
export const CLIENT_TIMES = { heartbeatMs: HEARTBEAT_MS, connectTimeoutMs: 1500, maxBackoffMs: 800 };
/** No script keeps a host from its other events for longer. */
export const TURN_MS = 100;
export const PORT = 1099;

/** An application's own async context. It names the call being made, the web request's user or the unit of work. */
export const appContext = new AsyncLocalStorage<string>();

/** All that the parts of one simulation share. */
export class World {
  readonly loop = new Loop();
  readonly history = new History(this.loop);
  readonly network: Network;
  /** Picks the settings, the calls and the faults. */
  readonly random: Random;
  /** Whether this seed has no faults, so that every call must succeed. */
  readonly calm: boolean;
  /** Whether faults are still being made. */
  faulty: boolean;
  /** Whether a deploy is half done, so that some hosts run the previous release. */
  readonly mixed: boolean;
  readonly sharesDatabase: boolean;
  readonly theme: ReturnType<typeof themeOf>;
  /** The methods that this seed calls. */
  readonly methods: readonly string[];
  /** No fault lasts longer, apart from those that `heal` ends. The longer time outlasts the record of a `once` call. */
  readonly longestFaultMs: number;
  /** The kinds of fault that have been made. */
  readonly struck = new Set<Fault>();
  #lastAddress = 0;

  constructor(readonly seed: number) {
    const random = (this.random = new Random(seed, 'plan'));
    const { name, methods, faults } = (this.theme = themeOf(seed));
    const isLoad = faults.length === 0;
    this.methods = random.some(methods);
    this.calm = isLoad || (!['queue', 'store', 'late sendings'].includes(name) && random.chance(0.1));
    this.faulty = !this.calm;
    this.mixed = !isLoad && random.chance(0.15);
    this.sharesDatabase = name === 'store' || random.chance(0.6);
    this.longestFaultMs = methods === ONCE_METHODS && random.chance(0.7) ? 20_000 : 5000;
    this.network = new Network(this.loop, new Random(seed, 'network'), this.random.pick([1, 5, 25]));
  }

  /** Whether a fault other than these has been made. */
  struckBeside(faults: readonly Fault[]): boolean {
    return [...this.struck].some((fault) => !faults.includes(fault));
  }

  someRelease(): Release {
    return this.mixed && this.random.chance(0.4) ? previous : current;
  }

  /** From the range that is reserved for documentation. */
  newAddress(): string {
    return `192.0.2.${++this.#lastAddress}`;
  }

  newHost(name: string, address = this.newAddress()): Host {
    return new Host(this.loop, name, address);
  }

  /** Writes the library's warnings and errors into the trace. */
  readonly logger: Logger = {
    debug() {},
    info() {},
    warn: (_fields, message) => this.loop.note(`warning: ${message}`),
    error: (_fields, message) => this.loop.note(`error: ${message}`),
  };
}
