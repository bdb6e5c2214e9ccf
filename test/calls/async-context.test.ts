import { AsyncLocalStorage } from 'node:async_hooks';
import { setImmediate as nextTurn } from 'node:timers/promises';
import { byReference, constrained, currentCall, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { all } from '../contracts/serve.js';
import { describeEachCarrier } from '../support/carriers.js';
import { fakeClock } from '../support/fake-clock.js';
import { connect, failureOf, gate, id, issuer, mirror, startClient } from '../support/world.js';

const tenant = new AsyncLocalStorage();
const current = () => tenant.getStore() ?? 'nobody';
const TENANTS = ['acme', 'globex'];
const eachTenant = (task) => Promise.all(TENANTS.map((name) => tenant.run(name, task)));

/** Runs each task inside the one that came before, as a limiter of concurrency does. */
function queue() {
  const waiting = [];
  return (task) =>
    new Promise((resolve) => {
      if (waiting.push(() => resolve(task())) === TENANTS.length) for (const each of waiting.splice(0)) each();
    });
}

describe.each([
  ['no interceptor', () => []],
  ['an interceptor that queues its calls', (enqueue = queue()) => [(_, next) => enqueue(next)]],
])('on a client that many users share, with %s', (_, interceptors) => {
  const shared = (impl) => connect(impl, { client: { interceptors: interceptors() } });

  it('an upload is read and closed in the context of its own call', async () => {
    const { stub } = await shared({ first: async (rows) => (await rows.next()).value });
    const closed = [];
    async function* rows() {
      try {
        for (;;) yield current();
      } finally {
        closed.push(current());
      }
    }
    expect(await eachTenant(() => stub.first(rows()))).toEqual(TENANTS);
    await expect.poll(() => closed.sort()).toEqual(TENANTS);
  });

  it('a callback, an object and its `authorize` run in the context of the call that passed them', async () => {
    const { stub } = await shared({ ask: async (callback, object) => [await callback(), await object.who()] });
    const asking = (name = current()) =>
      stub.ask(current, byReference({ who: current }, { methods: { who: {} }, authorize: () => current() === name }));
    expect(await eachTenant(() => asking())).toEqual(TENANTS.map((name) => [name, name]));
  });

  it('so does a callback inside an item of an upload, and the stream that it returns', async () => {
    const { stub } = await shared({ ask: async (items) => all(await (await items.next()).value()) });
    async function* names() {
      yield current();
    }
    async function* callbacks() {
      yield names;
    }
    expect(await eachTenant(() => stub.ask(callbacks()))).toEqual(TENANTS.map((name) => [name]));
  });
});

describe('work that calls share', () => {
  it('runs in the context in which the client was created', async () => {
    const { ref } = await connect(mirror());
    const seen = [];
    const token = () => (seen.push(current()), issuer.token('service'));
    const headers = () => (seen.push(current()), {});
    const stub = (await tenant.run('startup', () => startClient(undefined, { token, headers }))).stub(ref);
    await eachTenant(() => stub.whoami());
    expect(seen).toEqual(['startup', 'startup']);
  });

  it("never takes one request's token for the client's own", async () => {
    const { ref } = await connect(mirror());
    const stub = (await startClient(undefined, { token: () => tenant.getStore() })).stub(ref);
    const error = await tenant.run(await issuer.token('alice'), () => failureOf(stub.whoami()));
    expect(error.outcome).toBe('not-run');
  });
});

describeEachCarrier('a served call', (serve) => {
  const name = () => currentCall().caller.principals.find((each) => each.startsWith('spiffe:'));
  const asCaller = (_, next) => tenant.run(name(), next);
  const both = async ({ call, callerNamed }, method) => Promise.all([call(method), (await callerNamed('bob'))(method)]);

  it('has its stream read and closed inside its interceptors', async () => {
    const closed = [];
    async function* list() {
      try {
        yield current();
        await nextTurn();
        yield current();
        yield Symbol('cannot travel');
      } finally {
        closed.push(current());
      }
    }
    const answers = await both(await serve({ list }, {}, { interceptors: [asCaller] }), 'list');
    expect(answers.map(({ items }) => items)).toEqual([Array(2).fill(id('alice')), Array(2).fill(id('bob'))]);
    await expect.poll(() => closed.sort()).toEqual([id('alice'), id('bob')]);
  });

  it('keeps its caller when an interceptor or `around` runs it inside another call', async () => {
    const [first, second] = [queue(), queue()];
    const served = await serve(
      { name },
      { around: (_, run) => first(run) },
      { interceptors: [(_, next) => second(next)] },
    );
    expect(await both(served, 'name')).toEqual([{ result: id('alice') }, { result: id('bob') }]);
  });

  it('does not see what an earlier call entered with `enterWith`', async () => {
    const { call } = await serve({ enter: () => tenant.enterWith('acme'), current });
    const answers = await Promise.all([call('enter'), call('current')]);
    expect([answers[1], await call('current')]).toEqual([{ result: 'nobody' }, { result: 'nobody' }]);
  });
});

it("a stream's body keeps the constraints that an interceptor added", async () => {
  const downstream = await connect(mirror());
  async function* relay() {
    yield await downstream.stub.whoami().then(
      () => 'called',
      (error) => error.code,
    );
  }
  const interceptors = [
    (_, next) => constrained({ require: [{ ServerMinPrincipal: [id('other')] }, 'ServerAuthentication.YES'] }, next),
  ];
  const { stub } = await connect({ relay }, { server: { interceptors } });
  expect(await all(stub.relay())).not.toEqual(['called']);
});

describe("a client's interceptors", () => {
  const heldBy = (opened) => [async (_, next) => (await opened, next())];

  it('are inside the deadline, and a call that they hold too long does not run', async () => {
    const [clock, { open, opened }, service] = [fakeClock(), gate(), mirror()];
    const { stub } = await connect(service, { client: { clock, timeoutMs: 200, interceptors: heldBy(opened) } });
    const failing = failureOf(stub.whoami());
    await clock.advance(200);
    expect(await failing).toMatchObject({ code: 'DEADLINE_EXCEEDED', outcome: 'not-run', method: 'whoami' });
    open();
    await stub.whoami();
    expect(service.calls).toHaveLength(1);
  });

  it('leave the server only the time that remains', async () => {
    const [clock, { open, opened }] = [fakeClock(), gate()];
    const left = () => currentCall().deadline - clock.now();
    const client = { clock, timeoutMs: 5000, interceptors: heldBy(opened) };
    const answer = (await connect({ left }, { client, server: { clock } })).stub.left();
    await clock.advance(3000);
    open();
    expect(await answer).toBeLessThanOrEqual(2000);
  });

  it('do not keep a call from being cancelled', async () => {
    const { stub } = await connect(mirror(), { client: { interceptors: heldBy(gate().opened) } });
    const controller = new AbortController();
    const failing = failureOf(withOptions(stub, { signal: controller.signal }).whoami());
    controller.abort();
    expect(await failing).toMatchObject({ code: 'CANCELLED', outcome: 'not-run' });
  });

  it("send the arguments as they were at the call, with the interceptor's changes and not the caller's", async () => {
    const stamp = async ({ args }, next) => {
      const [order] = args;
      await nextTurn();
      order.stamp = 'checked';
      args[1] = 'added';
      return next();
    };
    const { stub } = await connect({ echo: (...args) => args }, { client: { interceptors: [stamp] } });
    const make = () => ({ lines: [{ n: 1 }], tags: new Set(['a']), bytes: Buffer.from('a'), at: new Date(0) });
    const order = make();
    const answer = stub.echo(order);
    [order.lines[0].n, order.bytes[0]] = [2, 0];
    order.tags.clear();
    order.at.setTime(1);
    expect(await answer).toEqual([{ ...make(), stamp: 'checked' }, 'added']);
  });
});
