import { connect } from 'node:net';
import { callContext, refOf, RemoteRef } from 'securecall';
import { expect, it } from 'vitest';
import { fakeClock } from '../support/fake-clock.js';
import { describeWith } from '../support/programs.js';
import { failureOf, pki, startClient } from '../support/world.js';
import {
  ADDRESSES,
  answering,
  Bank,
  hasMoreLoopback,
  HOST,
  listenTcp,
  resolveTo,
  startReplica,
  startReplicas,
} from './replicas.js';

const [A, B, C] = ADDRESSES;

describeWith('a second loopback address', hasMoreLoopback, 'a service whose host has several addresses', () => {
  it('has each address as an endpoint, and takes calls at all of them', async () => {
    const { url } = await startReplicas(ADDRESSES);
    resolveTo(ADDRESSES);
    const bank = (await startClient('alice')).service(url, Bank);
    const hash = refOf(bank).remoteHashCode();
    const context = await callContext(bank, 'where');
    expect(context.order).toBe('any');
    expect(context.attempts.map(({ offer }) => offer.label)).toEqual(
      ADDRESSES.map((each) => `${url}/ at ${each} (certificate)`),
    );
    await expect.poll(() => answering(bank)).toEqual(ADDRESSES);
    expect([refOf(bank).remoteHashCode(), refOf(bank).toJSON().endpoints]).toEqual([hash, [`${url}/`]]);
  });

  it('is not hidden by a dead address or a silent one, and takes the dead one back', async () => {
    const { url, port } = await startReplicas([C]);
    await listenTcp(port, B);
    resolveTo(ADDRESSES);
    const client = await startClient('alice', { connectTimeoutMs: 1e6, maxBackoffMs: 50 });
    const bank = client.service(url, Bank);
    expect(await Promise.all([bank.where(), bank.where(), bank.where()])).toEqual([C, C, C]);
    await startReplica(A, { host: A, port });
    await expect.poll(() => bank.where()).toBe(A);
  });

  it('fails with a connect timeout if all are silent', async () => {
    const { port } = await listenTcp(0, A);
    await listenTcp(port, B);
    resolveTo([A, B]);
    const bank = (await startClient('alice', { connectTimeoutMs: 400 })).service(`wss://${HOST}:${port}`, Bank);
    expect(await failureOf(bank.where())).toMatchObject({ reason: 'connect-timeout', outcome: 'not-run' });
  });

  it('verifies each against the host name, and not against its address', async () => {
    const { url, port } = await startReplicas([A]);
    await startReplica(B, { host: B, port, identity: await pki.identity('bank', { hosts: [B] }) });
    resolveTo([B, A]);
    expect(await answering((await startClient('alice')).service(url, Bank))).toEqual([A]);
  });

  it('follows the name as it changes, only while in use, and outlasts a failure of DNS', async () => {
    const clock = fakeClock();
    const { url } = await startReplicas([A, B]);
    const zone = resolveTo([A]);
    const bank = (await startClient('alice', { clock })).service(url, Bank);
    expect(await answering(bank)).toEqual([A]);
    zone.addresses = [B];
    await clock.advance(3000);
    expect(zone.lookups).toBe(1);
    await expect.poll(() => answering(bank)).toEqual([B]);
    zone.addresses = [];
    await clock.advance(3000);
    expect([await answering(bank), zone.lookups]).toEqual([[B], 3]);
  });

  it('resolves again before it fails a call', async () => {
    const { url, servers } = await startReplicas([A, B]);
    const zone = resolveTo([]);
    const bank = (await startClient('alice')).service(url, Bank);
    expect((await failureOf(bank.where())).reason).toBe('unknown-host');
    zone.addresses = [A];
    expect(await bank.where()).toBe(A);
    zone.addresses = [B];
    await servers[0].close();
    expect(await bank.where()).toBe(B);
  });

  it('has 1,024 of them at most', async () => {
    const { url } = await startReplicas([A]);
    resolveTo([A, ...Array.from({ length: 1100 }, (_, at) => `127.1.${at >> 7}.${(at & 127) + 1}`)]);
    const bank = (await startClient('alice')).service(url, Bank);
    expect((await callContext(bank, 'where')).attempts).toHaveLength(1024);
  });

  it('leaves the name to createSocket', async () => {
    const { url, port } = await startReplicas([B]);
    const zone = resolveTo(ADDRESSES);
    const asked = [];
    const createSocket = ({ host }) => (asked.push(host), connect(port, B));
    expect(await answering((await startClient('alice', { createSocket })).service(url, Bank))).toEqual([B]);
    expect([asked, zone.lookups]).toEqual([[HOST], 0]);
  });
});

describeWith('a second loopback address', hasMoreLoopback, 'a reference whose host has several addresses', () => {
  const at = (port) => {
    const fields = { version: 1, server: '', object: 'o', name: 'o', methods: { ask: {} } };
    return RemoteRef.fromJSON({ ...fields, endpoints: [`wss://${HOST}:${port}/`] });
  };

  it('is dialled at four of them at once, and no more', async () => {
    const addresses = [1, 2, 3, 4, 5, 6].map((last) => `127.0.0.${last}`);
    const listeners = [];
    for (const address of addresses) listeners.push(await listenTcp(listeners[0]?.port ?? 0, address));
    resolveTo(addresses);
    const clock = fakeClock();
    const failed = failureOf((await startClient('alice', { clock })).stub(at(listeners[0].port)).ask());
    const dialled = () => listeners.filter(({ sockets }) => sockets.length > 0).length;
    for (const count of [1, 2, 3, 4]) {
      await expect.poll(dialled).toBe(count);
      await clock.advance(250);
    }
    await clock.advance(10_000);
    expect([(await failed).reason, dialled()]).toEqual(['connect-timeout', 4]);
  });

  it('is not dialled at the next after a failure that no address can mend', async () => {
    const { port } = await startReplicas([A]);
    const next = await listenTcp(port, B, (socket) => socket.destroy());
    resolveTo([A, B]);
    const client = await startClient('alice', { clock: fakeClock(), headers: () => ({ Host: 'other' }) });
    expect((await failureOf(client.stub(at(port)).ask())).code).toBe('INVALID_ARGUMENT');
    expect(next.sockets).toEqual([]);
  });
});
