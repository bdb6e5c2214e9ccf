// Node moves on to a name's next address only while TCP fails, but a stopped process, or a balancer with nothing behind
// it, still accepts TCP. So this file staggers whole dials, as RFC 8305 does with connections.
import dns from 'node:dns';
import { isIP } from 'node:net';
import { RemoteError } from '../../errors.js';
import type { Clock } from '../../support/clock.js';
import type { Endpoint } from '../endpoint.js';
import { connectError } from './connect-errors.js';

const STAGGER_MS = 250;
const MAX_AT_ONCE = 4;
// After one address has named a fault, the others get this long. The fault says more than a silent address's timeout
// would.
const PATIENCE_MS = 2000;

/** Dials one address. The dial closes what it has opened when `signal` aborts, even after it has succeeded. */
type Dial<T> = (address: string, signal: AbortSignal) => Promise<T>;

/** Dials the addresses of the endpoint's host, and gives the first success. */
export async function dialAnyAddress<T>(
  endpoint: Endpoint,
  clock: Clock,
  signal: AbortSignal,
  dial: Dial<T>,
): Promise<T> {
  if (endpoint.address || isIP(endpoint.host)) return dial(endpoint.address ?? endpoint.host, signal);
  const addresses = await addressesOf(endpoint, signal);
  signal.throwIfAborted();
  return addresses.length === 1 ? dial(addresses[0]!, signal) : race(addresses, clock, signal, dial);
}

export function addressesOf(endpoint: Endpoint, signal?: AbortSignal): Promise<string[]> {
  return new Promise((resolve, reject) => {
    signal?.addEventListener('abort', () => reject(signal.reason as Error));
    // The hints are those of net.connect.
    const hints = process.platform === 'win32' ? 0 : dns.ADDRCONFIG;
    dns.lookup(endpoint.host, { all: true, hints }, (error, found) => {
      if (error || found.length === 0) reject(connectError(endpoint, error ?? { code: 'ENOTFOUND' }));
      else resolve(alternateFamilies(found));
    });
  });
}

/** IPv4 and IPv6 addresses alternate, so that a network which has lost one family costs only one stagger. */
function alternateFamilies(found: readonly dns.LookupAddress[]): string[] {
  const first = found.filter(({ family }) => family === found[0]!.family);
  const other = found.filter(({ family }) => family !== found[0]!.family);
  const pairs = found.flatMap((_, index) => [first[index], other[index]]);
  return [...new Set(pairs.flatMap((each) => each?.address ?? []))];
}

function race<T>(waiting: string[], clock: Clock, signal: AbortSignal, dial: Dial<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    const running = new Set<AbortController>();
    let fault: Error | undefined;
    let cancelStagger: (() => void) | undefined;
    let cancelPatience: (() => void) | undefined;

    function stop(): void {
      cancelStagger?.();
      cancelPatience?.();
      for (const attempt of running) attempt.abort();
      running.clear();
    }

    function fail(error: Error): void {
      stop();
      reject(error);
    }

    function next(): void {
      cancelStagger?.();
      if (waiting.length === 0 || running.size >= MAX_AT_ONCE) return;
      const attempt = new AbortController();
      running.add(attempt);
      cancelStagger = clock.after(STAGGER_MS, next);
      dial(waiting.shift()!, attempt.signal).then(
        (result) => {
          if (!running.delete(attempt)) return;
          stop();
          resolve(result);
        },
        (error: Error) => {
          if (running.delete(attempt)) failed(error);
        },
      );
    }

    function failed(error: Error): void {
      // A server that refuses this client would do so at any address.
      if (!(error instanceof RemoteError) || !['CONNECT_FAILED', 'UNAVAILABLE'].includes(error.code))
        return fail(error);
      if (!fault && error.reason !== 'unreachable') {
        fault = error;
        cancelPatience = clock.after(PATIENCE_MS, () => fail(error));
      }
      next();
      if (running.size === 0) fail(fault ?? error);
    }

    signal.addEventListener('abort', () => fail(signal.reason as Error));
    next();
  });
}
