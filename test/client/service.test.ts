import { connect } from 'node:net';
import {
  AuthenticationPermission,
  byReference,
  callContext,
  constrained,
  currentCall,
  ServerMinPrincipal,
  UnicastRemoteObject,
  withConstraints,
  withOptions,
} from 'securecall';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../support/fake-clock.js';
import { failureOf, gate, id, issuer, mirror, startClient, startServer } from '../support/world.js';
import { Bank, listenTcp, startReplica } from './replicas.js';

const urlOf = ({ port }) => `wss://127.0.0.1:${port}`;
const OPEN = { allow: 'anyone' };

describe('service: true', () => {
  it('is callable by its contract or its name, also after a restart', async () => {
    const first = await startReplica('first');
    const [url, { port }] = [urlOf(first), first];
    const client = await startClient('alice');
    const bank = client.service(url, Bank);
    expect([client.stats().connections, Object.keys(bank)]).toEqual([0, ['where', 'who']]);
    expect(await bank.where()).toBe('first');
    await first.close();
    await startReplica('second', { port });
    expect([await bank.where(), await client.service(url, 'Bank').where()]).toEqual(['second', 'second']);
  });

  it('works for a UnicastRemoteObject, and frees its name when it is unexported', async () => {
    const server = await startServer();
    class Clock extends UnicastRemoteObject {
      constructor() {
        super(server, { name: 'Clock', service: true, methods: { time: {} } });
      }
      time() {
        return 12;
      }
    }
    const first = new Clock();
    expect(() => new Clock()).toThrow('already has a service named "Clock"');
    const clock = (await startClient('alice')).service(urlOf(server), 'Clock');
    expect(await clock.time()).toBe(12);
    await first.unexport();
    expect((await failureOf(clock.time())).code).toBe('NO_SUCH_OBJECT');
    new Clock();
    expect(await clock.time()).toBe(12);
  });

  it('refuses a service without a lasting name, and one that is sent by reference', async () => {
    const server = await startServer();
    const exporting = (options) => () => server.exportObject({}, { methods: {}, service: true, ...options });
    expect(exporting({})).toThrow('needs a contract or a name');
    expect(exporting({ name: 'x'.repeat(249) })).toThrow('1 to 248 characters');
    expect(exporting({ name: 'x', service: 'yes' })).toThrow('service must be a boolean');
    expect(() => byReference({}, { name: 'x', methods: {}, service: true })).toThrow('unknown option "service"');
  });

  it('leaves other exports unreachable by name', async () => {
    const server = await startReplica('a', {}, { service: false });
    const error = await failureOf((await startClient('alice')).service(urlOf(server), Bank).where());
    expect(error).toMatchObject({ code: 'NO_SUCH_OBJECT', outcome: 'not-run' });
    expect(error.message).toMatch(/^Bank\.where: the server has no service of this name/);
  });
});

describe('client.service', () => {
  it('refuses a bad URL or name at once', async () => {
    const client = await startClient();
    expect(() => client.service('https://bank.test', Bank)).toThrow('is not an endpoint');
    for (const name of [undefined, '', 'x'.repeat(249), {}])
      expect(() => client.service('wss://bank.test', name)).toThrow(/contract/);
  });

  it('sends a token to the host that it names', async () => {
    const client = await startClient(undefined, { token: await issuer.token('carol') });
    expect(await client.service(urlOf(await startReplica('a')), Bank).who()).toEqual([expect.stringMatching(/carol$/)]);
  });

  it("heeds the server's preferences on the very first call, and in callContext", async () => {
    const url = urlOf(await startReplica('a', {}, { ...OPEN, prefer: ['ClientAuthentication.NO'] }));
    expect(await (await startClient('alice')).service(url, Bank).who()).toEqual([]);
    const context = await callContext((await startClient('alice')).service(url, Bank), 'who');
    expect(context.attempts[0].offer.client).toEqual([]);
  });

  it('learns a new preference within a minute', async () => {
    const clock = fakeClock();
    const server = await startServer();
    const who = { who: () => currentCall().caller.principals.length > 0 };
    const options = { ...OPEN, name: 'Who', service: true, methods: { who: {} } };
    const ref = server.exportObject(who, options);
    const stub = (await startClient('alice', { clock, heartbeatMs: 1e6 })).service(urlOf(server), 'Who');
    expect(await stub.who()).toBe(true);
    await server.unexportObject(ref);
    server.exportObject(who, { ...options, prefer: ['ClientAuthentication.NO'] });
    await clock.advance(60_000);
    await expect.poll(() => stub.who()).toBe(false);
  });

  it('learns that a requirement which it cannot meet has been dropped', async () => {
    const clock = fakeClock();
    const server = await startServer();
    const options = { name: 'Rates', service: true, methods: { rate: {} } };
    const ref = server.exportObject({ rate: () => 2 }, options);
    const stub = (await startClient(undefined, { clock })).service(urlOf(server), 'Rates');
    expect((await failureOf(stub.rate())).code).toBe('UNSUPPORTED_CONSTRAINT');
    await server.unexportObject(ref);
    server.exportObject({ rate: () => 2 }, { ...options, ...OPEN });
    await clock.advance(1001);
    expect(await stub.rate()).toBe(2);
  });

  it('asks for the constraints past the audit, the interceptors and the rate limit', async () => {
    const seen = [];
    const note = (who) => (call, next) => (seen.push(`${who} ${call.method}`), next());
    const audit = ({ method }) => seen.push(`audit ${method}`);
    const limits = { callsPerSecond: 1 };
    const server = await startReplica('a', { audit, auditCalls: true, interceptors: [note('server')], limits });
    await (await startClient('alice', { interceptors: [note('client')] })).service(urlOf(server), Bank).where();
    expect(seen).toEqual(['client where', 'audit where', 'server where']);
  });

  it('shows no credential for an anonymous stub or scope, even while it asks', async () => {
    const anonymous = { require: ['ClientAuthentication.NO'] };
    const server = await startReplica('a', {}, OPEN);
    const fresh = async () => (await startClient('alice')).service(urlOf(server), Bank);
    const [first, second] = [withConstraints(await fresh(), anonymous), await fresh()];
    expect([await first.who(), await constrained(anonymous, () => second.who())]).toEqual([[], []]);
    expect(server.stats().connections).toBe(2);
  });

  it('asks only a server that the stub accepts, whatever its host name', async () => {
    const url = urlOf(await startReplica('a'));
    const bank = (await startClient('alice')).service(url, Bank);
    const at = (stub, name) =>
      withConstraints(stub, { require: ['ServerAuthentication.YES', new ServerMinPrincipal([id(name)])] });
    expect((await failureOf(callContext(at(bank, 'other'), 'who'))).code).toBe('UNSUPPORTED_CONSTRAINT');
    const unnamed = (await startClient('alice')).service(url.replace('127.0.0.1', 'localhost'), Bank);
    expect((await failureOf(callContext(unnamed, 'who'))).message).toContain('the certificate is not for localhost');
    expect(await at(unnamed, 'bank').where()).toBe('a');
  });

  it('delegates nothing in order to ask', async () => {
    const server = await startReplica('a');
    const permissions = [AuthenticationPermission.delegate({ to: [id('bank')] })];
    const client = await startClient('alice', { permissions, require: ['ClientAuthentication.YES', 'Delegation.YES'] });
    const bank = client.service(urlOf(server), Bank);
    await callContext(bank, 'who');
    expect(server.stats().logins).toBe(0);
    await bank.who();
    expect(server.stats().logins).toBe(1);
  });

  it('keeps first calls in order, up to maxCalls of them, and lets one be cancelled alone', async () => {
    const ran = [];
    const client = await startClient('alice', { limits: { maxCalls: 4 } });
    const bank = client.service(urlOf(await startReplica('a', {}, { ran })), Bank);
    const controller = new AbortController();
    const cancelled = failureOf(withOptions(bank, { signal: controller.signal }).where(0));
    const others = Promise.all([1, 2, 3].map((number) => bank.where(number)));
    controller.abort();
    await others;
    expect([(await cancelled).code, ran]).toEqual(['CANCELLED', [1, 2, 3]]);
  });

  it('reports a server that is down as the failure of the call that was made', async () => {
    const server = await startReplica('a');
    const bank = (await startClient('alice', { maxBackoffMs: 5 })).service(urlOf(server), Bank);
    await server.close();
    const error = await failureOf(bank.where());
    expect(error).toMatchObject({ code: 'CONNECT_FAILED', reason: 'unreachable', outcome: 'not-run' });
    expect(error.message).toMatch(/^Bank\.where: cannot connect/);
  });
});

/** Passes each connection on to the next of the servers. */
function balancer(servers) {
  let turn = 0;
  return listenTcp(0, '127.0.0.1', (socket) => {
    const onward = connect(servers[turn++ % servers.length].port, '127.0.0.1').on('error', () => socket.destroy());
    socket.on('close', () => onward.destroy());
    socket.pipe(onward).pipe(socket);
  });
}

describe('behind a TCP balancer', () => {
  const aging = (clock) => ({ clock, maxConnectionAgeMs: 1000 });

  it('maxConnectionAgeMs moves a client on, between 80 and 100% of the age', async () => {
    const clock = fakeClock();
    const servers = [await startReplica('a', aging(clock)), await startReplica('b')];
    const bank = (await startClient('alice')).service(urlOf(await balancer(servers)), Bank);
    await bank.where();
    await clock.advance(799);
    expect([await bank.where(), await bank.where()]).toEqual(['a', 'a']);
    await clock.advance(201);
    await expect.poll(() => bank.where()).toBe('b');
    await expect.poll(() => servers[0].stats().connections).toBe(0);
  });

  it('running calls and returned objects outlast the age, on their own replica', async () => {
    const clock = fakeClock();
    const [begun, finish] = [gate(), gate()];
    const servers = [await startServer(aging(clock)), await startServer()];
    for (const [index, server] of servers.entries()) {
      const open = () => byReference({ where: () => index }, { methods: { where: {} } });
      const impl = { where: () => index, open, openLate: () => (begun.open(), finish.opened.then(open)) };
      server.exportObject(impl, { name: 'Files', service: true, methods: { where: {}, open: {}, openLate: {} } });
    }
    const files = (await startClient('alice')).service(urlOf(await balancer(servers)), 'Files');
    const early = await files.open();
    await early.where();
    const late = files.openLate();
    await begun.opened;
    await clock.advance(1000);
    await expect.poll(() => files.where()).toBe(1);
    finish.open();
    expect([await early.where(), await (await late).where()]).toEqual([0, 0]);
  });

  it("a returned object's aged connection carries no call that must be anonymous", async () => {
    const clock = fakeClock();
    const server = await startServer(aging(clock));
    const open = () => byReference(mirror(), { methods: { whoami: {} } });
    const ref = server.exportObject({ open }, { ...OPEN, methods: { open: {} } });
    const object = await (await startClient('alice')).stub(ref).open();
    await clock.advance(1000);
    expect((await object.whoami()).name).toBe(id('alice'));
    expect((await withConstraints(object, { require: ['ClientAuthentication.NO'] }).whoami()).name).toBe('anonymous');
  });

  it('a call gets past a replica that is gone and one that is closing', async () => {
    const servers = [await startReplica('gone'), await startReplica('closing'), await startReplica('up')];
    const finish = gate();
    const ref = servers[1].exportObject({ wait: () => finish.opened }, { methods: { wait: {} } });
    const client = await startClient('alice');
    const waiting = client.stub(ref).wait();
    await expect.poll(() => servers[1].stats().calls).toBe(1);
    const url = urlOf(await balancer(servers));
    await servers[0].close();
    void servers[1].close();
    expect(await client.service(url, Bank).where()).toBe('up');
    finish.open();
    await waiting;
  });

  it('refuses an age that is not a positive number', async () => {
    expect((await failureOf(startServer({ maxConnectionAgeMs: 0 }))).message).toContain('maxConnectionAgeMs');
  });
});
