import { AsyncLocalStorage } from 'node:async_hooks';
import { currentCall, defineContract, RemoteError, streamOf, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { describeEachCarrier } from '../support/carriers.js';
import { fakeClock } from '../support/fake-clock.js';
import { startProxy } from '../support/faulty-proxy.js';
import { describeWithRelease, version } from '../support/release.js';
import { AT_REST, connect, failureOf, gate, id, issuer, pki, startClient, startServer } from '../support/world.js';

const events = { args: [z.number()], stream: z.object({ seq: z.number() }), resume: (last) => [last.seq] };
const Feed = defineContract('Feed', { events });

/** A feed that gives three items after `after`, and is then quiet. `opened` notes each call. */
async function startFeed(options = {}, exported = {}, opened = []) {
  const server = await startServer(options);
  async function* items(after) {
    for (let seq = after + 1; seq <= after + 3; seq++) yield { seq };
    await gate().opened;
  }
  const impl = {
    events(after) {
      opened.push({ after, caller: currentCall().caller.principals.find((name) => /^(spiffe|jwt):/.test(name)) });
      return items(after);
    },
  };
  server.exportObject(impl, { contract: Feed, service: true, ...exported });
  return { server, opened, url: server.endpoints[0] };
}

async function take(stream, count) {
  const steps = await Promise.all(Array.from({ length: count }, () => stream.next()));
  return steps.map(({ value }) => value.seq);
}

async function throughProxy(clientOptions = {}, exported = {}, name = 'alice') {
  const feed = await startFeed({}, exported);
  const proxy = await startProxy(feed.server);
  const client = await startClient(name, clientOptions);
  return { ...feed, client, proxy, stub: client.service(proxy.url, Feed) };
}

describe('a stream with resume', () => {
  it('goes on after the last item that the reader took, when its connection is lost', async () => {
    const { stub, proxy, opened } = await throughProxy();
    const stream = await stub.events(0);
    expect(await take(stream, 2)).toEqual([1, 2]);
    proxy.endAll('reset');
    expect(await take(stream, 4)).toEqual([3, 4, 5, 6]);
    expect(opened).toHaveLength(2);
  });

  it('keeps its arguments if it is cut before the first item', async () => {
    const { stub, proxy, opened, client } = await throughProxy();
    const stream = await stub.events(7);
    proxy.endAll('reset');
    await expect.poll(() => client.stats().connections).toBe(0);
    expect(await take(stream, 1)).toEqual([8]);
    expect(opened.map(({ after }) => after)).toEqual([7, 7]);
  });

  it('moves to another replica, and does not hold up the one that closes', async () => {
    const replicas = [await startFeed({ clock: fakeClock() }), await startFeed({ clock: fakeClock() })];
    const stream = await (
      await startClient('alice')
    )
      .service(
        replicas.map(({ url }) => url),
        Feed,
      )
      .events(0);
    expect(await take(stream, 3)).toEqual([1, 2, 3]);
    const reading = take(stream, 3);
    // The servers' clocks stand still, so the grace period never ends.
    await replicas.find(({ opened }) => opened.length > 0).server.close();
    expect(await reading).toEqual([4, 5, 6]);
  });

  it("reopens as each stream's own user, in that user's async context", async () => {
    const [user, contexts] = [new AsyncLocalStorage(), []];
    const interceptors = [(_, next) => (contexts.push(user.getStore()), next())];
    const { stub, proxy, opened } = await throughProxy({ interceptors });
    const streams = [];
    for (const name of ['ann', 'ben']) {
      const token = await issuer.token(name);
      streams.push(await user.run(name, () => withOptions(stub, { token }).events(0)));
    }
    proxy.endAll('reset');
    for (const stream of streams) await user.run('reader', () => take(stream, 3));
    expect(opened.map(({ caller }) => caller)).toEqual(
      ['ann', 'ben', 'ann', 'ben'].map((name) => issuer.principal(name)),
    );
    expect(contexts).toEqual(['ann', 'ben', 'ann', 'ben']);
  });

  it.each(['team/*', 'two\nlines'])('reopens as the subject %j, which no rule could name', async (subject) => {
    const { stub, proxy, opened } = await throughProxy();
    const stream = await withOptions(stub, { token: await issuer.token(subject) }).events(0);
    await take(stream, 3);
    proxy.endAll('reset');
    expect(await take(stream, 1)).toEqual([4]);
    expect(opened.map(({ caller }) => caller)).toEqual([issuer.principal(subject), issuer.principal(subject)]);
  });

  it('does not fall back to another credential', async () => {
    const { stub, proxy, opened, server, client } = await throughProxy(
      { token: () => issuer.token('ann') },
      { allow: 'anyone' },
    );
    const stream = await stub.events(0);
    proxy.endAll('reset');
    await expect.poll(() => client.stats().connections + server.stats().connections).toBe(0);
    server.revoke({ principal: id('alice') });
    expect(await failureOf(stream.next())).toMatchObject({ outcome: 'ran' });
    expect(opened).toHaveLength(1);
  });

  it('goes on with a renewed certificate when the old one expires', async () => {
    const clock = fakeClock();
    const { url, opened } = await startFeed({ clock });
    const identity = [await pki.identity('alice', { notAfter: clock.now() + 60_000 }), await pki.identity('alice')];
    const stream = await (await startClient(undefined, { identity })).service(url, Feed).events(0);
    await take(stream, 3);
    const reading = take(stream, 1);
    await clock.advance(61_000);
    expect([await reading, opened.map(({ caller }) => caller)]).toEqual([[4], [id('alice'), id('alice')]]);
  });

  it('ends when its caller is revoked', async () => {
    const { stub, server, opened } = await throughProxy();
    const stream = await stub.events(0);
    await take(stream, 3);
    server.revoke({ principal: id('alice') });
    expect(await failureOf(stream.next())).toMatchObject({ reason: 'principal-revoked' });
    expect([await stream.next(), opened.length]).toEqual([{ done: true, value: undefined }, 1]);
  });

  it('ends with an error from the method, even one that looks like a cut', async () => {
    const server = await startServer();
    async function* failing() {
      yield { seq: 1 };
      throw new RemoteError('UNAVAILABLE', 'the database is down');
    }
    server.exportObject({ events: failing }, { contract: Feed, service: true });
    const stream = await (await startClient('alice')).service(server.endpoints[0], Feed).events(0);
    await stream.next();
    expect((await failureOf(stream.next())).message).toContain('the database is down');
  });

  it('ends after timeoutMs without a reopening', async () => {
    const { url, server } = await startFeed();
    const stub = (await startClient('alice')).service(url, Feed);
    const clock = fakeClock();
    const stream = await withOptions((await startClient('alice', { clock })).service(url, Feed), {
      timeoutMs: 5000,
    }).events(0);
    await server.close();
    let error;
    void failureOf(stream.next()).then((failure) => (error = failure));
    await expect.poll(async () => (await clock.advance(1000), error)).toMatchObject({ code: 'DEADLINE_EXCEEDED' });
    expect(clock.elapsed()).toBeGreaterThanOrEqual(5000);
    expect(await failureOf(stub.events(0))).toMatchObject({ code: 'CONNECT_FAILED' });
  });

  it('stops trying when its reader leaves', async () => {
    const { url, server } = await startFeed();
    const reopening = gate();
    let calls = 0;
    const interceptors = [(_, next) => (++calls === 2 && reopening.open(), next())];
    const client = await startClient('alice', { timeoutMs: Infinity, interceptors });
    const stream = await client.service(url, Feed).events(0);
    await server.close();
    const reading = stream.next();
    await reopening.opened;
    await stream.return();
    expect(await reading).toEqual({ done: true, value: undefined });
    expect(client.stats()).toMatchObject(AT_REST);
  });

  it.each([
    ['throws', () => JSON.parse('{'), /JSON/],
    ['gives no list', async () => [1], /must return the list/],
  ])('ends if resume %s', async (_, resume, message) => {
    const { client, proxy } = await throughProxy();
    const stream = await client.service(proxy.url, defineContract('Feed', { events: { ...events, resume } })).events(0);
    await take(stream, 3);
    proxy.endAll('reset');
    await expect(stream.next()).rejects.toThrow(message);
  });

  it.each([
    ['without a stream', { resume: () => [] }],
    ['with a stream among the arguments', { ...events, args: [streamOf(z.number())] }],
    ['that is said not to be idempotent', { ...events, idempotent: false }],
  ])('is refused %s', (_, method) => {
    expect(() => defineContract('Feed', { method })).toThrow(/has resume/);
  });
});

describe('a closing server', () => {
  it('gives its grace period to a reader who will not resume', async () => {
    const clock = fakeClock();
    const { url, server } = await startFeed({ clock });
    const stream = await (
      await startClient('alice')
    )
      .service(url, defineContract('Feed', { events: { ...events, resume: undefined } }))
      .events(0);
    const closing = server.close({ graceMs: 5000 });
    await expect.poll(() => clock.pending()).toContain(5000);
    expect(await take(stream, 3)).toEqual([1, 2, 3]);
    await clock.advance(5000);
    await closing;
    expect(await failureOf(stream.next())).toMatchObject({ reason: 'shutting-down' });
  });

  it('aborts `draining` for a method that has returned and keeps a callback', async () => {
    const heard = gate();
    const subscribe = () => currentCall().draining.addEventListener('abort', () => heard.open(currentCall().method));
    const { stub, server } = await connect({ subscribe });
    await stub.subscribe(() => undefined);
    await server.close();
    expect(await heard.opened).toBe('subscribe');
  });
});

describeEachCarrier('draining', (serve) => {
  it('lets a method end its work in good order', async () => {
    const started = gate();
    async function* work() {
      const { draining, signal } = currentCall();
      yield draining.aborted;
      await new Promise((resolve) => (draining.addEventListener('abort', resolve), started.open()));
      yield [draining.reason.reason, signal.aborted];
    }
    const { call, server } = await serve({ work }, {}, { clock: fakeClock() });
    const answer = call('work');
    await started.opened;
    await server.close();
    expect(await answer).toEqual({ items: [false, ['shutting-down', false]] });
  });
});

describeWithRelease('a stream with resume', () => {
  it('goes on at a server of release 0.2', async () => {
    const { startServer: startOld, library } = await version('0.2');
    const server = await startOld();
    async function* items(after) {
      yield { seq: after + 1 };
      await gate().opened;
    }
    const contract = library.defineContract('Feed', { events: { args: events.args, stream: events.stream } });
    server.exportObject({ events: items }, { contract, service: true });
    const proxy = await startProxy(server);
    const stream = await (await startClient('alice')).service(proxy.url, Feed).events(0);
    await take(stream, 1);
    proxy.endAll('reset');
    expect(await take(stream, 1)).toEqual([2]);
  });
});
