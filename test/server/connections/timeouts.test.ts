// The limits that depend on time, on a clock that the tests move.
import { once } from 'node:events';
import { connect } from 'node:net';
import { connect as connectTls } from 'node:tls';
import { expect, it, onTestFinished } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { rawClient } from '../../support/raw-peer.js';
import { gate, issuer, mirror, pki, startClient, startServer } from '../../support/world.js';

it('drops sockets that stall before or after TLS, and keeps those that have become connections', async () => {
  const clock = fakeClock();
  const server = await startServer({ clock });
  const silent = connect(server.port, '127.0.0.1').resume();
  await once(silent, 'connect');
  const slow = connectTls(server.port, '127.0.0.1', { ca: pki.caPem }).resume();
  onTestFinished(() => [silent, slow].forEach((socket) => socket.destroy()));
  await once(slow, 'secureConnect');
  slow.on('error', () => undefined).write('GET / HTTP/1.1\r\n');
  const peer = await rawClient(server);

  await clock.advance(9999);
  await peer.settled();
  expect([silent.closed, slow.closed]).toEqual([false, false]);
  await clock.advance(1);
  await expect.poll(() => [silent.closed, slow.closed]).toEqual([true, true]);
  await peer.settled();
});

it('lets a caller with a token in, in place of an anonymous connection that is old and idle', async () => {
  const clock = fakeClock();
  const server = await startServer({ clock, limits: { maxAnonymousConnections: 2 } });
  const impl = { ...mirror(), wait: () => gate().opened };
  const ref = server.exportObject(impl, { methods: { whoami: {}, wait: { allow: 'anyone' } } });
  const [busy, idle] = [await rawClient(server), await rawClient(server)];
  busy.call(ref, 'wait').catch(() => undefined);
  await busy.settled();
  await clock.advance(10_000);

  const client = await startClient(undefined, { token: await issuer.token('bob') });
  expect((await client.stub(ref).whoami()).name).toBe(issuer.principal('bob'));
  expect((await idle.closed).why).toMatchObject({ code: 'UNAVAILABLE', reason: 'idle' });
  await busy.settled();
});

it("refills a caller's allowance with time, up to one second's worth, and counts the anonymous by address", async () => {
  const clock = fakeClock();
  const server = await startServer({ clock, limits: { callsPerSecond: 10 } });
  const ref = server.exportObject(mirror(), { methods: { whoami: { allow: 'anyone' } } });
  const admitted = async (options = {}) => {
    const peer = await rawClient(server, options);
    const answers = await Promise.all(Array.from({ length: 30 }, () => peer.call(ref, 'whoami')));
    return answers.filter(({ error }) => !error).length;
  };
  expect([await admitted(), await admitted(), await admitted({ identity: 'alice' })]).toEqual([10, 0, 10]);
  await clock.advance(300);
  expect(await admitted()).toBe(3);
  await clock.advance(5000);
  expect(await admitted()).toBe(10);
});
