import { describe, expect, it } from 'vitest';
import { Balancer } from '../../../src/client/routing/balancer.js';

const USER = Symbol();
const TIMEOUT = { code: 'DEADLINE_EXCEEDED', outcome: 'unknown' };
const OVERLOADED = { code: 'UNAVAILABLE', reason: 'overloaded', outcome: 'not-run' };
const AUDIT_FAILED = { code: 'UNAVAILABLE', reason: 'audit-failed', outcome: 'not-run' };

/** Replicas that answer pings at once, and whose method takes 10 ms. */
function replicas(count) {
  const time = { now: 0 };
  const balancer = new Balancer({ elapsed: () => time.now });
  const references = Array.from({ length: count }, (_, at) => ({ object: 'o', endpoints: [{ url: `wss://${at}` }] }));
  const loads = balancer.track(references).map((health) => health.loadOf('work'));
  const connection = { usable: true, serverIsReady: true, ping: () => Promise.resolve() };
  const begin = (at, timeoutMs) => balancer.sent(loads[at], USER, connection, time.now + timeoutMs);
  async function call(at, failure = undefined, ms = 10) {
    const sending = begin(at, ms);
    time.now += ms;
    balancer.ended(sending, failure);
    await Promise.resolve();
  }
  /** Each replica is called three times. Those listed fail in this way, and the others answer. */
  async function rounds(failing, failure = undefined, ms = 1000) {
    for (let round = 0; round < 3; round++)
      for (const at of loads.keys()) await (failing.includes(at) ? call(at, failure, ms) : call(at));
  }
  const setAside = () => [...loads.keys()].filter((at) => loads[at].health.rank(time.now, USER) > 0);
  return { time, balancer, loads, begin, call, rounds, setAside };
}

describe('setting a replica aside', () => {
  // prettier-ignore
  it.each([
    ['timeouts', TIMEOUT, 1000, [0]],
    ['overload', OVERLOADED, 1000, [0]],
    ['a failed audit', AUDIT_FAILED, 1, [0]],
    ['a missing service', { code: 'NO_SUCH_OBJECT', outcome: 'not-run' }, 1, [0]],
    ['timeouts under a deadline too short for any replica', TIMEOUT, 8, []],
    ['overload under a deadline too short for any replica', OVERLOADED, 8, []],
    ['errors of the method', { code: 'UNAVAILABLE', outcome: 'ran', thrown: true }, 1, []],
    ['refusals of a caller', { code: 'ACCESS_DENIED', outcome: 'not-run' }, 1, []],
    ['a failed authorize', { code: 'UNAVAILABLE', reason: 'authorize-failed', outcome: 'not-run' }, 1, []],
    ['too many calls in flight', { code: 'LIMIT_EXCEEDED', reason: 'max-calls', outcome: 'not-run' }, 1, []],
    ['cancellations', { code: 'CANCELLED', outcome: 'unknown' }, 1000, []],
  ])('after %s', async (_, failure, ms, expected) => {
    const { rounds, setAside } = replicas(3);
    await rounds([]);
    await rounds([0], failure, ms);
    expect(setAside()).toEqual(expected);
  });

  it('does not happen even for the time of a ping, if the deadline was too short', async () => {
    const { rounds, begin, balancer, time, setAside } = replicas(3);
    await rounds([]);
    const sending = begin(0, 8);
    time.now += 8;
    balancer.ended(sending, TIMEOUT);
    expect(setAside()).toEqual([]);
  });

  it('does not happen for one burst of timeouts', async () => {
    const { rounds, begin, call, balancer, time, setAside } = replicas(3);
    await rounds([]);
    const burst = Array.from({ length: 20 }, () => begin(0, 1000));
    time.now += 1000;
    for (const sending of burst) await (balancer.ended(sending, TIMEOUT), call(1));
    expect(setAside()).toEqual([]);
  });

  it('does not happen while no other replica answers', async () => {
    const { rounds, setAside } = replicas(3);
    await rounds([]);
    await rounds([0, 1, 2], AUDIT_FAILED, 1);
    expect(setAside()).toEqual([]);
  });

  it.each([
    [2, 1],
    [3, 1],
    [4, 2],
    [5, 2],
  ])('of %i replicas, happens to at most %i', async (count, most) => {
    const { rounds, setAside, loads } = replicas(count);
    await rounds([...loads.keys()].slice(1), AUDIT_FAILED, 1);
    expect(setAside()).toHaveLength(most);
  });

  it('lasts longer each time, up to 30 seconds', async () => {
    const { rounds, call, loads, time } = replicas(3);
    await rounds([0], AUDIT_FAILED, 1);
    for (const longestMs of [2000, 4000, 8000, 16_000, 30_000, 30_000]) {
      time.now = loads[0].health.restsUntil;
      await call(0, AUDIT_FAILED, 1);
      expect(loads[0].health.restsUntil - time.now).toBeGreaterThanOrEqual(longestMs / 2);
      expect(loads[0].health.restsUntil - time.now).toBeLessThanOrEqual(longestMs);
    }
  });
});
