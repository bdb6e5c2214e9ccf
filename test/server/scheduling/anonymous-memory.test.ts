import { describe, expect, it } from 'vitest';
import { rawClient } from '../../support/raw-peer.js';
import { issuer } from '../../support/world.js';
import { problem } from '../http/caller.js';
import { busyServer } from './busy.js';

const KIB = 1024;
const openToAll = (limits) =>
  busyServer({ limits, exported: { allow: 'anyone' }, methods: { big: (n) => 'x'.repeat(n) } });

/** Sends the beginning of a message, and waits until the server has read it or has hung up. */
async function begin(peer, bytes) {
  peer.ws.send(Buffer.alloc(bytes), { fin: false });
  peer.ws.ping();
  await Promise.race([new Promise((ponged) => peer.ws.once('pong', ponged)), peer.closed]);
  return peer;
}

describe('connections without a credential', () => {
  it('show in stats() what is still arriving, and nothing once it has been handled', async () => {
    const { server, ref } = await openToAll();
    const stranger = await rawClient(server);
    for (const size of [1, 200, 100 * KIB]) await stranger.call(ref, 'work', ['x'.repeat(size)]);
    await expect.poll(() => server.stats().bufferedBytes).toBe(0);
    await begin(stranger, 300 * KIB);
    expect(server.stats().bufferedBytes).toBeGreaterThan(300 * KIB);
    stranger.terminate();
    await expect.poll(() => server.stats().bufferedBytes).toBe(0);
  });

  it.each([{ maxAnonymousBytes: 1000 * KIB }, { maxArgumentBytes: 1000 * KIB, maxMessageBytes: 450 * KIB }])(
    'lose the largest holder under %j',
    async (limits) => {
      const { server, ref, audited } = await openToAll(limits);
      const holders = [];
      for (const size of [300, 440, 350]) holders.push(await begin(await rawClient(server), size * KIB));
      await holders[1].closed;
      expect(audited).toMatchObject([{ code: 'LIMIT_EXCEEDED', reason: 'max-anonymous-bytes' }]);
      expect(server.stats().connections).toBe(2);
      expect(await (await rawClient(server)).call(ref, 'big', [2])).toEqual({ result: 'xx' });
    },
  );

  it('share that limit across WebSockets and HTTP', async () => {
    const { server, audited, httpAs } = await openToAll({ maxAnonymousBytes: 1000 * KIB });
    const { sending, response } = (await httpAs(undefined)).open('S/work');
    sending.write(Buffer.alloc(700 * KIB, ' '));
    await expect.poll(() => server.stats().bufferedBytes).toBeGreaterThan(700 * KIB);
    await begin(await rawClient(server), 400 * KIB);
    await response.catch(() => undefined);
    await expect.poll(() => server.stats().connections).toBe(1);
    expect(audited).toMatchObject([{ reason: 'max-anonymous-bytes' }]);
  });

  it('do not begin the HTTP call whose body takes them past the limit', async () => {
    const { ran, httpAs } = await openToAll({ maxAnonymousBytes: 1000 });
    const answer = await (await httpAs(undefined))('S/hold', ['x'.repeat(2000)]);
    expect([answer, ran]).toMatchObject([problem(429, 'max-anonymous-bytes'), []]);
  });

  it('are charged for their arguments and their unread answers', async () => {
    const { server, ref, audited, connectAs } = await openToAll({ maxAnonymousBytes: 1000 * KIB });
    const holder = await connectAs(undefined);
    for (let nth = 0; nth < 4; nth++) holder.one('hold', ['x'.repeat(300 * KIB)]);
    await holder.closed;
    const reader = await rawClient(server);
    reader.ws.pause();
    for (let nth = 0; nth < 8; nth++) reader.sendFrame(reader.callMessage(ref, 'big', [3000 * KIB]).bytes);
    await expect
      .poll(() => audited.map(({ reason }) => reason))
      .toEqual(['max-anonymous-bytes', 'max-anonymous-bytes']);
  });

  it('stop counting when they log in, and those with a certificate never count', async () => {
    const { server, audited, httpAs } = await openToAll({ maxAnonymousBytes: 100 * KIB });
    const user = await rawClient(server);
    await user.login({ token: await issuer.token('alice') });
    for (const peer of [user, await rawClient(server, { identity: 'bob' })]) await begin(peer, 500 * KIB);
    expect((await (await httpAs('carol'))('S/work', ['x'.repeat(500 * KIB)])).status).toBe(200);
    expect([audited, server.stats().connections]).toEqual([[], 3]);
  });
});
