import { remember } from '../../support/remember.js';

const MAX_CALLERS = 1024;
const MAX_PEERS = 1024;
const WITNESSES = 5;
const GAIN = 1 / 4;

/** The latest durations of a few different parties. One quick party is enough to keep the estimate low. */
class Witnesses {
  readonly #latest = new Map<string, number>();
  /** Undefined until enough parties have been heard. */
  shortestMs: number | undefined;

  note(party: string, ms: number): void {
    remember(this.#latest, party, ms, WITNESSES);
    if (this.#latest.size === WITNESSES) this.shortestMs = Math.min(...this.#latest.values());
  }
}

/**
 * How long the calls of one method take. A caller is judged by its own calls, so that nobody can make the method look
 * slow for others. A caller without a history gets the shortest time of several callers of its peer, or of several peers.
 */
export class Durations {
  readonly #byCaller = new Map<string, { meanMs: number; deviationMs: number }>();
  readonly #callersByPeer = new Map<string, Witnesses>();
  readonly #peers = new Witnesses();

  expectedMs(peer: string, caller: string): number {
    const own = this.#byCaller.get(peer + caller);
    if (own) return own.meanMs + own.deviationMs;
    return this.#callersByPeer.get(peer)?.shortestMs ?? this.#peers.shortestMs ?? 0;
  }

  note(peer: string, caller: string, ms: number): void {
    const own = this.#byCaller.get(peer + caller);
    if (own) {
      own.deviationMs += GAIN * (Math.abs(ms - own.meanMs) - own.deviationMs);
      own.meanMs += GAIN * (ms - own.meanMs);
    } else remember(this.#byCaller, peer + caller, { meanMs: ms, deviationMs: 0 }, MAX_CALLERS);
    let callers = this.#callersByPeer.get(peer);
    if (!callers) {
      callers = new Witnesses();
      remember(this.#callersByPeer, peer, callers, MAX_PEERS);
    }
    callers.note(caller, ms);
    this.#peers.note(peer, ms);
  }
}
