import { expect, it } from 'vitest';
import { Kind } from '../../support/raw-peer.js';
import { measured } from '../../opentelemetry/sdk.js';
import { busyServer } from './busy.js';

it("OpenTelemetry shows the queue's length, and how long each call has waited and with what end", async () => {
  const { telemetry, points } = measured();
  const { clock, connectAs, finish, queued } = await busyServer({ telemetry, exported: { concurrency: 1 } });
  const length = async () => (await points('securecall.server.queue.length'))[0].value;
  const alice = await connectAs('alice');
  const hurried = ['work', ['b'], { timeoutMs: 1050 }];
  const [, , , cancelled, patient] = alice.batch([['hold', ['a']], hurried, hurried, ['work', ['c']], ['work', ['d']]]);
  await queued(4);
  expect(await length()).toBe(4);
  await clock.advance(2000);
  alice.send(Kind.CANCEL, cancelled.id);
  await queued(1);
  await clock.advance(1000);
  finish('a');
  await patient;

  const waits = (await points('securecall.server.queue.duration')).map(({ attributes, value }) => [
    attributes['securecall.queue.end'],
    [value.count, Math.round(value.sum)],
  ]);
  expect(Object.fromEntries(waits)).toEqual({ shed: [2, 2], abandoned: [1, 2], started: [1, 3] });
  expect([await length(), await points('securecall.server.refusals')]).toEqual([0, []]);
});
