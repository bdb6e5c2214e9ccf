import { setImmediate as nextTurn } from 'node:timers/promises';
import { currentCall } from 'securecall';
import { expect } from 'vitest';
import { httpCaller } from '../http/caller.js';
import { fakeClock } from '../../support/fake-clock.js';
import { recordingLogger } from '../../support/logs.js';
import { rawClient } from '../../support/raw-peer.js';
import { gate, startServer } from '../../support/world.js';

export const OVERLOADED = { code: 'UNAVAILABLE', reason: 'overloaded', outcome: 'not-run' };
export const range = (length) => Array.from({ length }, (_, index) => index);

/**
 * A server with the service `S`, whose time passes only while its methods work or the test advances the clock.
 * `ran` lists the labels of the calls that began, in order.
 */
export async function busyServer({ exported = {}, methods = {}, ...options } = {}) {
  const timers = fakeClock();
  let workedMs = 0;
  const clock = { ...timers, elapsed: () => timers.elapsed() + workedMs };
  const [ran, audited, gates] = [[], [], new Map()];
  const gateOf = (label) => gates.get(label) ?? gates.set(label, gate()).get(label);
  const impl = {
    work(label, ms = 0) {
      ran.push(label);
      workedMs += ms;
      return currentCall().deadline;
    },
    async workAfterAwait(label, ms) {
      for (let hop = 0; hop < 20; hop++) await null;
      impl.work(label, ms);
    },
    workNextTurn: (label, ms) => nextTurn().then(() => impl.work(label, ms)),
    /** Runs until the test finishes it. */
    hold: (label) => (ran.push(label), gateOf(label).opened),
    holdToo: (label) => impl.hold(label),
    ...methods,
  };
  const { logger, warnings } = recordingLogger();
  const server = await startServer({ clock, logger, http: true, audit: (event) => audited.push(event), ...options });
  const listed = Object.fromEntries(Object.keys(impl).map((name) => [name, {}]));
  const all = { name: 'S', service: true, ...exported, methods: { ...listed, ...exported.methods } };
  const ref = server.exportObject(impl, all);

  /** A connection that sends each batch of `[method, args, options]` in one frame, and gives the answers. */
  async function connectAs(identity) {
    const peer = await rawClient(server, { identity });
    const send = (calls) => {
      const messages = calls.map(([method, args, more]) => peer.callMessage(ref, method, args, more));
      peer.sendFrame(Buffer.concat(messages.map(({ bytes }) => bytes)));
      return messages.map(({ id }) =>
        Object.assign(
          peer.answer(id).catch((lost) => ({ lost })),
          { id },
        ),
      );
    };
    return Object.assign(peer, { batch: send, one: (...call) => send([call])[0] });
  }

  return {
    ...{ server, ref, clock, ran, audited, warnings, connectAs },
    httpAs: (name) => httpCaller(server, name),
    finish: (label) => gateOf(label).open(),
    /** Resolves when this many calls wait, and each has had the turn in which it finds its method full. */
    async queued(count) {
      await expect.poll(() => server.stats().queuedCalls ?? 0, { interval: 1 }).toBe(count);
      for (let nth = 0; nth < 2; nth++) await nextTurn();
    },
    begun: (count) => expect.poll(() => ran.length, { interval: 1 }).toBe(count),
  };
}
