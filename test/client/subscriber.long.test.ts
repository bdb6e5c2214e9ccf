import { setImmediate as nextTurn } from 'node:timers/promises';
import { defineContract } from 'securecall';
import { expect, it } from 'vitest';
import { z } from 'zod';
import { systemClock } from '../../src/support/clock.js';
import { credentialFolder } from '../credentials/files/files.js';
import { id, pki, startClient, startServer } from '../support/world.js';

const ITEMS = 100_000;
const HOUR_MS = 3_600_000;
const Feed = defineContract('Feed', {
  events: { args: [z.number()], stream: z.object({ seq: z.number() }), resume: (last) => [last.seq] },
});

it('a subscriber reads every item once, through a rolling restart and the expiry of its certificate', async () => {
  const [refusals, openings, closings] = [[], [], []];
  let aheadMs = 0;
  const clock = { ...systemClock, now: () => Date.now() + aheadMs };
  async function* events(after) {
    openings.push(after);
    for (let seq = after + 1; seq <= ITEMS; seq++) yield { seq };
  }
  async function startReplica(port = 0) {
    const server = await startServer({ port, clock, audit: ({ reason }) => refusals.push(reason) });
    server.exportObject({ events }, { contract: Feed, service: true, allow: [id('alice')] });
    return server;
  }
  const replicas = [await startReplica(), await startReplica(), await startReplica()];
  const { identity, write } = await credentialFolder(await pki.issue('alice', { notAfter: Date.now() + HOUR_MS }));
  const feed = (await startClient(undefined, { identity })).service(
    replicas.map(({ endpoints }) => endpoints[0]),
    Feed,
  );

  async function restart(index) {
    const { port } = replicas[index];
    // The reader stands still meanwhile, so a server that waited for the stream would never close.
    const { streams } = replicas[index].stats();
    const startedAt = performance.now();
    await replicas[index].close({ graceMs: HOUR_MS });
    closings.push({ streams, ms: performance.now() - startedAt });
    replicas[index] = await startReplica(port);
  }
  async function expire() {
    await write(await pki.issue('alice', { notAfter: Date.now() + 10 * HOUR_MS }));
    await identity.reload();
    aheadMs = 2 * HOUR_MS;
  }

  let expected = 1;
  for await (const { seq } of feed.events(0)) {
    if (seq !== expected++) expect.fail(`item ${seq} came in the place of ${expected - 1}`);
    if (seq === 50_000) await expire();
    else if (seq % 10_000 === 0) await restart((seq / 10_000) % 3);
    else if (seq % 1000 === 0) await nextTurn();
  }
  expect(expected - 1).toBe(ITEMS);
  expect(refusals).toContain('certificate-expired');
  expect(openings.length).toBeGreaterThanOrEqual(4);
  expect(closings.filter(({ streams }) => streams > 0).length).toBeGreaterThanOrEqual(2);
  expect(closings.filter(({ ms }) => ms >= 1000)).toEqual([]);
});
