import { defineContract, RemoteRef } from 'securecall';
import { describe, expect, it } from 'vitest';
import { Kind, rawClient, rawServer } from '../support/raw-peer.js';
import { connect, failureOf, id, issuer, pki, startClient, startServer } from '../support/world.js';
import { measured } from './sdk.js';

const REFUSALS = 'securecall.server.refusals';
const EXPIRY = 'securecall.certificate.time_to_expiry';
const HOUR_MS = 3_600_000;
const range = (length) => Array.from({ length }, (_, index) => index);
const byAttribute = (points, name) =>
  Object.fromEntries(points.map(({ attributes, value }) => [attributes[name], value]));

describe('calls', () => {
  it('are counted and timed in seconds at both ends, by method and status', async () => {
    const { telemetry, points } = measured();
    const work = (fail) => new Promise((resolve, reject) => setTimeout(fail ? reject : resolve, 20));
    const { stub } = await connect({ work }, { server: { telemetry }, client: { telemetry } });
    const startedAt = performance.now();
    for (const fail of [false, false, true]) await stub.work(fail).catch(() => undefined);
    const elapsedS = (performance.now() - startedAt) / 1000;

    for (const side of ['client', 'server']) {
      const [ok, failed] = await points(`rpc.${side}.call.duration`);
      const common = { 'rpc.system.name': 'securecall', 'rpc.method': 'thing/work' };
      const server = side === 'client' && { 'server.address': '127.0.0.1', 'server.port': expect.any(Number) };
      expect(ok.attributes).toEqual({ ...common, ...server, 'rpc.status_code': 'OK' });
      expect(failed.attributes['error.type']).toBe('APPLICATION_ERROR');
      expect([ok.value.count, failed.value.count]).toEqual([2, 1]);
      expect(ok.value.sum).toBeGreaterThan(0.03);
      expect(ok.value.sum).toBeLessThan(elapsedS);
    }
  });

  it('tell a declared error from a bug and from a failed commit, alike at both ends', async () => {
    class Overdrawn extends Error {}
    const { telemetry, points } = measured();
    const declares = { errors: { Overdrawn } };
    const contract = defineContract('Bank', { declared: declares, bug: declares, commit: declares });
    const bug = () => Promise.reject(new TypeError());
    const impl = { declared: () => Promise.reject(new Overdrawn()), bug, commit() {} };
    const methods = { commit: { around: (_, run) => run().then(bug) } };
    const ref = (await startServer({ telemetry })).exportObject(impl, { contract, methods });
    const stub = (await startClient('alice', { telemetry })).stub(ref, contract);
    for (const method of Object.keys(impl)) await failureOf(stub[method]());

    for (const side of ['client', 'server']) {
      const labels = (await points(`rpc.${side}.call.duration`)).map(({ attributes }) =>
        ['rpc.method', 'rpc.status_code', 'error.type'].map((name) => attributes[name]),
      );
      expect(labels).toEqual([
        ['Bank/declared', 'APPLICATION_ERROR', 'APPLICATION_ERROR'],
        ['Bank/bug', 'INTERNAL', 'INTERNAL'],
        ['Bank/commit', 'INTERNAL', 'INTERNAL'],
      ]);
    }
  });

  it('make few series at a client, whatever names, codes and reasons a server sends', async () => {
    const { telemetry, points } = measured();
    const server = await rawServer();
    const client = await startClient(undefined, { telemetry });
    const failures = range(700).map((n) =>
      failureOf(client.stub(RemoteRef.fromJSON({ ...server.reference(), name: `name ${n}` })).ask()),
    );
    const peer = await server.accept();
    for (const n of range(700)) {
      const failure = { code: `CODE_${n}`, reason: `reason-${n}`, message: 'no', outcome: 'ran' };
      peer.send(Kind.ERROR, (await peer.next(Kind.CALL)).id, [failure]);
    }
    await Promise.all(failures);

    const all = await points('rpc.client.call.duration');
    expect(all).toHaveLength(501);
    expect(byAttribute(all, 'rpc.method')._OTHER.count).toBe(200);
    expect(Object.keys(byAttribute(all, 'rpc.status_code'))).toEqual(['INTERNAL']);
  });
});

describe('refusals', () => {
  it('are counted by reason for connections, logins and calls, and admitted calls are not', async () => {
    const { telemetry, points } = measured();
    const { server, ref, stub } = await connect({ work() {} }, { server: { telemetry, auditCalls: true, audit() {} } });
    await stub.work();
    await (
      await rawClient(server, { origin: 'https://elsewhere.example' })
    ).closed;
    const peer = await rawClient(server);
    await peer.login({ token: await issuer.token('bob', { expiresInMs: -HOUR_MS }) });
    await peer.call(ref, 'work');
    await peer.call(ref, 'work');

    const counts = byAttribute(await points(REFUSALS), 'securecall.reason');
    expect(counts).toEqual({ 'origin-not-allowed': 1, 'token-expired': 1, anonymous: 2 });
  });

  it('make no series out of what a peer sends, and none is lost in a flood', async () => {
    const { telemetry, points } = measured();
    const { server, ref } = await connect({ work() {} }, { server: { telemetry } });
    const peer = await rawClient(server, { identity: 'mallory' });
    await Promise.all(range(500).flatMap((n) => [peer.call(ref, `method ${n}`), peer.call(`object ${n}`, 'work')]));

    expect((await points(REFUSALS)).map(({ attributes, value }) => [attributes, value])).toEqual([
      [{ 'rpc.status_code': 'NO_SUCH_METHOD', 'securecall.reason': 'no-such-method' }, 500],
      [{ 'rpc.status_code': 'NO_SUCH_OBJECT', 'securecall.reason': 'no-such-object' }, 500],
    ]);
    expect(await points('rpc.server.call.duration')).toEqual([]);
  });
});

describe('the time to expiry', () => {
  const hoursLeft = async (points) =>
    byAttribute(
      (await points(EXPIRY)).map((point) => ({ ...point, value: Math.round(point.value / 3600) })),
      'securecall.principal',
    );

  it('is reported for each certificate until its last user closes', async () => {
    const { telemetry, points } = measured();
    const identity = await pki.identity('bank', { notAfter: Date.now() + 48 * HOUR_MS });
    const server = await startServer({ telemetry, identity });
    const client = await startClient(undefined, { telemetry, identity });
    await startClient(undefined, {
      telemetry,
      identity: await pki.identity('job', { notAfter: Date.now() + HOUR_MS }),
    });

    await server.close();
    expect(await hoursLeft(points)).toEqual({ [id('bank')]: 48, [id('job')]: 1 });
    await client.close();
    expect(await hoursLeft(points)).toEqual({ [id('job')]: 1 });
  });

  it('is that of an intermediate that expires first', async () => {
    const { telemetry, points } = measured();
    const intermediate = await pki.intermediate('Brief CA', { notAfter: Date.now() + 3 * HOUR_MS });
    await startServer({ telemetry, identity: await intermediate.identity('bank') });
    expect(await hoursLeft(points)).toEqual({ [id('bank')]: 3 });
  });
});
