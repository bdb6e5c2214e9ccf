// What is given to `page.evaluate` runs in Chromium, where `sc` is the browser build.
import { createHash } from 'node:crypto';
import { once } from 'node:events';
import { createServer as createHttpsServer } from 'node:https';
import { resolve } from 'node:path';
import { build } from 'esbuild';
import { byReference, createRegistry, currentCall, defineContract, ServerMinPrincipal } from 'securecall';
import { afterAll, beforeAll, expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { built, install } from '../support/built.js';
import { fakeClock } from '../support/fake-clock.js';
import { startProxy } from '../support/faulty-proxy.js';
import { describeWith } from '../support/programs.js';
import { rawServer } from '../support/raw-peer.js';
import { AT_REST, gate, id, identityOf, issuer, mirror, startClient, startServer } from '../support/world.js';
import { chromiumPath, launchChromium } from './chromium.js';

declare const sc, client, thing, failureOf;

const PAGE = '<!doctype html><link rel="icon" href="data:,"><script src="/sc.js"></script>';
const POLICY = "default-src 'none'; script-src 'self'; img-src data:; connect-src wss: ws:";

describeWith('chromium', chromiumPath, 'in Chromium', () => {
  let browser, site, origin, tab;

  beforeAll(async () => {
    await install(resolve(built, 'for-browser'));
    const entryPoints = [resolve(built, 'for-browser/dist/browser.js')];
    const { outputFiles } = await build({ entryPoints, bundle: true, minify: true, globalName: 'sc', write: false });
    const { certPem: cert, keyPem: key, chain } = (await identityOf('server')).current;
    site = createHttpsServer({ cert, key }, ({ url }, response) => {
      const [type, body] = url === '/sc.js' ? ['text/javascript', outputFiles[0].text] : ['text/html', PAGE];
      response
        .writeHead(200, { 'content-type': `${type}; charset=utf-8`, 'content-security-policy': POLICY })
        .end(body);
    });
    await once(site.listen(0, '127.0.0.1'), 'listening');
    origin = `https://localhost:${site.address().port}`;
    // This one key is trusted, and every other certificate is checked as usual.
    const spki = createHash('sha256').update(chain[0].publicKey.export({ type: 'spki', format: 'der' }));
    browser = await launchChromium(`--ignore-certificate-errors-spki-list=${spki.digest('base64')}`);
    tab = await newTab(() => issuer.token('alice'));
  });

  afterAll(async () => {
    await browser?.close();
    site?.close();
  });

  async function newTab(getToken) {
    const page = await browser.newPage();
    await page.exposeFunction('getToken', getToken);
    await page.addInitScript(() => {
      globalThis.violations = [];
      document.addEventListener('securitypolicyviolation', ({ blockedURI }) => globalThis.violations.push(blockedURI));
      globalThis.failureOf = (promise) =>
        promise.then(
          () => 'no failure',
          ({ code, reason, outcome, message }) => ({ code, reason, outcome, message }),
        );
    });
    return page;
  }

  // Loading a page anew drops all that it held, and costs far less than a tab.
  async function openPage(url = origin, page = tab) {
    await page.goto(url);
    return page;
  }

  async function serve(impl, options = {}, exported = {}) {
    const server = await startServer({
      origins: [origin],
      advertise: 'localhost',
      clientCertificates: false,
      ...options,
    });
    const methods = Object.fromEntries(Object.keys(impl).map((name) => [name, {}]));
    const ref = server.exportObject(impl, { name: 'thing', methods, ...exported });
    await (await createRegistry(server)).bind('thing', ref);
    return { server, ref: ref.toJSON() };
  }

  /** A page with `client`, signed in as alice, and `thing`, which it has looked up. */
  async function connect(impl, { server: options = {}, exported = {} } = {}) {
    const { server, ref } = await serve(impl, options, exported);
    const page = await openPage();
    await page.evaluate(async (port) => {
      globalThis.client = sc.createClient({ token: () => globalThis.getToken() });
      globalThis.thing = await client.naming.lookup(`//localhost:${port}/thing`);
    }, server.port);
    return { server, ref, page };
  }

  it('calls with a token or anonymously, under a policy that forbids eval', async () => {
    const { page } = await connect(mirror(), { exported: { allow: 'anyone' } });
    const names = await page.evaluate(async () => {
      const as = async (constraint) => (await sc.withConstraints(thing, { require: [constraint] }).whoami()).name;
      return [await as(sc.ClientAuthentication.YES), await as(sc.ClientAuthentication.NO)];
    });
    expect(names).toEqual([issuer.principal('alice'), 'anonymous']);
    expect(await page.evaluate(() => globalThis.violations)).toEqual([]);
  });

  it('carries every kind of value there and back', async () => {
    let received;
    const { page } = await connect({ echo: (value) => (received = value) });
    const plain = {
      scalars: [undefined, null, true, -0, NaN, 2 ** 40, 0.1, -(2n ** 70n), 'é😀'.repeat(50), '\ufeff'],
      date: new Date(1e12),
      bytes: new Uint8Array([0, 255]),
      tagLike: { $: ['date', 1] },
    };
    const back = await page.evaluate(async (plain) => {
      const large = new Uint8Array(1_000_000).fill(7);
      const sent = { plain, large, map: new Map([[1, new Set(['a'])]]), error: new RangeError('far') };
      const { map, error, ...rest } = await thing.echo(sent);
      const same = rest.large.length === large.length && rest.large.every((byte) => byte === 7);
      return [rest.plain, same, map.get(1).has('a'), error instanceof Error && `${error}`];
    }, plain);
    expect(received.plain).toEqual(plain);
    expect(back).toEqual([plain, true, true, 'RangeError: far']);
  });

  it('streams both ways past the window of credit, and stops the sender on leaving the loop', async () => {
    const stopped = gate();
    const { page, server } = await connect({
      async *chunks() {
        try {
          for (;;) yield Buffer.alloc(100_000, 1);
        } finally {
          stopped.open();
        }
      },
      async size(chunks) {
        let bytes = 0;
        for await (const chunk of chunks) bytes += chunk.length;
        return bytes;
      },
    });
    const bytes = await page.evaluate(async () => {
      async function* relay(left) {
        for await (const chunk of thing.chunks()) {
          yield chunk;
          if (--left === 0) return;
        }
      }
      return thing.size(relay(60));
    });
    expect(bytes).toBe(6_000_000);
    await stopped.opened;
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it('serves callbacks, and releases what it was lent', async () => {
    const { page, server } = await connect({
      async open(greet) {
        const greeting = await greet('bank');
        greet[Symbol.dispose]();
        return byReference({ read: () => greeting }, { methods: { read: {} } });
      },
    });
    const greeting = await page.evaluate(async () => {
      const account = await thing.open((name) => `hello, ${name}`);
      return account.read().finally(() => account[Symbol.dispose]());
    });
    expect(greeting).toBe('hello, bank');
    await expect.poll(() => server.stats()).toMatchObject(AT_REST);
  });

  it("holds a callback's caller to `allow` and `deny`, where no rule on a token matches a server", async () => {
    const { page } = await connect({
      callBack: (callback) =>
        callback().then(
          () => 'ran',
          ({ reason }) => reason,
        ),
    });
    const verdicts = await page.evaluate(() => {
      const token = { claims: { role: 'admin' } };
      const rules = [
        { allow: [token] },
        { allow: [token, 'dns:localhost'] },
        { deny: [token] },
        { deny: [token, 'dns:localhost'] },
      ];
      return Promise.all(rules.map((options) => thing.callBack(sc.byReference(() => {}, options))));
    });
    expect(verdicts).toEqual(['not-allowed', 'ran', 'ran', 'denied']);

    const denying = (entry) =>
      page.evaluate((entry) => failureOf((async () => sc.byReference(() => {}, { deny: [entry] }))()), entry);
    expect((await denying({ principal: 'dns:localhost' })).message).toContain('unknown option "principal"');
    expect((await denying({ issuer: 'https://login.test' })).message).toContain('claims is missing');
  });

  it("warns once of a `deny` that names what it cannot see in the server's certificate", async () => {
    const { ref } = await serve({ take: () => undefined }, {}, { allow: 'anyone' });
    const page = await openPage();
    const warned = await page.evaluate(
      async ([ref, patterns]) => {
        const lines = [];
        const logger = { debug() {}, info() {}, error() {}, warn: (fields) => lines.push(fields) };
        const thing = sc.createClient({ logger }).stub(sc.RemoteRef.fromJSON(ref));
        for (const pattern of patterns) await thing.take(sc.byReference(() => {}, { deny: [pattern] }));
        return lines;
      },
      [ref, ['dns:other.test', id('server'), id('server')]],
    );
    expect(warned).toEqual([{ object: 'function', pattern: id('server') }]);
  });

  it("holds a callback to its contract, and sends only the fields that the result's schema keeps", async () => {
    const { page } = await connect({
      ask: async (form) => [await form.read(1), await form.read('one').catch(({ reason }) => reason)],
    });
    const answers = await page.evaluate(() => {
      const schema = (validate) => ({ '~standard': { version: 1, vendor: 'test', validate } });
      const number = schema(async (value) => (typeof value === 'number' ? { value } : { issues: [{ message: 'no' }] }));
      const Form = sc.defineContract('Form', {
        read: { args: [number], result: schema(({ id }) => ({ value: { id } })) },
      });
      return thing.ask(sc.byReference({ read: (id) => ({ id, secret: 'kept' }) }, { contract: Form }));
    });
    expect(answers).toEqual([{ id: 1 }, 'validation-failed']);
  });

  it('shares calls among a list of replicas, and goes on when one closes', async () => {
    const Named = defineContract('Named', { name: { result: z.string() } });
    const servers = [];
    for (const name of ['first', 'second']) {
      const server = await startServer({ origins: [origin], advertise: 'localhost', clientCertificates: false });
      server.exportObject({ name: () => name }, { contract: Named, service: true });
      servers.push(server);
    }
    const page = await openPage();
    await page.evaluate(
      (urls) =>
        void (globalThis.thing = sc.createClient({ token: () => globalThis.getToken() }).service(urls, 'Named')),
      servers.map(({ port }) => `wss://localhost:${port}`),
    );
    const answering = () =>
      page.evaluate(async () => {
        const names = new Set();
        for (let call = 0; call < 20; call++) names.add(await thing.name());
        return [...names].sort();
      });

    await expect.poll(answering).toEqual(['first', 'second']);
    await servers[0].close();
    expect(await answering()).toEqual(['second']);
  });

  it('renews its token on the open connection, so that a stream outlives the first', async () => {
    const clock = fakeClock();
    const expired = gate();
    const { server, ref } = await serve(
      {
        serial: () => currentCall().caller.claims.serial,
        async *peers() {
          yield currentCall().peer;
          await expired.opened;
          yield currentCall().peer;
        },
      },
      { clock, heartbeatMs: 3_600_000 },
    );
    let serial = 0;
    const getToken = () =>
      issuer.token('alice', { now: clock.now(), expiresInMs: 200_000, claims: { serial: ++serial } });
    const page = await openPage(origin, await newTab(getToken));
    onTestFinished(() => page.close());
    await page.clock.install({ time: clock.now() });
    const first = await page.evaluate(async (ref) => {
      const client = sc.createClient({ token: () => globalThis.getToken(), heartbeatMs: 3_600_000 });
      globalThis.thing = client.stub(sc.RemoteRef.fromJSON(ref));
      globalThis.peers = await thing.peers();
      return globalThis.peers.next();
    }, ref);

    await clock.advance(180_000);
    await page.clock.fastForward(180_000);
    await expect.poll(() => page.evaluate(() => thing.serial())).toBe(2);
    await clock.advance(60_000);
    expired.open();
    expect(await page.evaluate(() => globalThis.peers.next())).toEqual(first);
    expect(server.stats()).toMatchObject({ connections: 1, logins: 1 });
  });

  it('fails a call that a restart cuts off, and then finds the new server and logs in again', async () => {
    const started = gate();
    const hang = () => new Promise(() => started.open());
    const { page, server } = await connect({ hang, ...mirror() });
    const { port } = server;
    const cutOff = page.evaluate(() => failureOf(thing.hang()));
    await started.opened;
    await server.close({ graceMs: 0 });
    expect(await cutOff).toMatchObject({ code: 'UNAVAILABLE', outcome: 'unknown' });
    const whileDown = await page.evaluate(() => failureOf(thing.whoami()));
    expect(whileDown).toMatchObject({ code: 'CONNECT_FAILED', outcome: 'not-run' });

    await serve(mirror(), { port });
    expect((await page.evaluate(() => thing.whoami())).name).toBe(issuer.principal('alice'));
  });

  it('offers the host name as all that it knows of the server', async () => {
    const impl = mirror();
    const { page } = await connect(impl);
    const outcome = await page.evaluate(async (spiffe) => {
      const requiring = (name) => sc.withConstraints(thing, { require: [new sc.ServerMinPrincipal([name])] });
      return {
        offer: (await sc.callContext(thing, 'whoami')).attempts[0].offer,
        beyondHost: await failureOf(requiring(spiffe).whoami()),
        host: await failureOf(requiring('dns:localhost').whoami()),
      };
    }, id('server'));
    expect(outcome).toMatchObject({
      offer: { client: [issuer.principal('alice')], server: ['dns:localhost'], confidentiality: true },
      beyondHost: {
        code: 'UNSUPPORTED_CONSTRAINT',
        outcome: 'not-run',
        message: expect.stringContaining(id('server')),
      },
      host: 'no failure',
    });
    expect(impl.calls).toHaveLength(1);
  });

  it("does not take the server's word for the server's names", async () => {
    const { page } = await connect(mirror(), { exported: { require: [new ServerMinPrincipal([id('server')])] } });
    expect((await page.evaluate(() => failureOf(thing.whoami()))).code).toBe('UNSUPPORTED_CONSTRAINT');
  });

  it('uses ws:// only on request, and then claims no protection', async () => {
    const { ref } = await serve(mirror(), { tls: false }, { allow: 'anyone' });
    const outcomes = await (
      await openPage()
    ).evaluate((ref) => {
      const plain = { allowPlaintext: true };
      const call = (options) => failureOf(sc.createClient(options).stub(sc.RemoteRef.fromJSON(ref)).whoami());
      return Promise.all([{}, { ...plain, require: [sc.Confidentiality.YES] }, plain].map(call));
    }, ref);
    const refused = { code: 'UNSUPPORTED_CONSTRAINT' };
    expect(outcomes).toMatchObject([refused, refused, 'no failure']);
  });

  const callAnonymously = (page, ref, method = 'whoami') =>
    page.evaluate(
      ([ref, method]) => failureOf(sc.createClient().stub(sc.RemoteRef.fromJSON(ref))[method]()),
      [ref, method],
    );

  it('is refused on a page of a foreign origin, and told why', async () => {
    const impl = mirror();
    const { ref } = await serve(impl, {}, { allow: 'anyone' });
    const foreign = origin.replace('localhost', '127.0.0.1');
    expect(await callAnonymously(await openPage(foreign), ref)).toMatchObject({
      code: 'ACCESS_DENIED',
      reason: 'origin-not-allowed',
      message: expect.stringContaining(foreign),
    });
    expect(impl.calls).toEqual([]);
  });

  it('does not reach a server whose certificate the browser distrusts', async () => {
    const callServerOf = async (name) => {
      const { ref } = await serve(mirror(), { identity: await identityOf(name) }, { allow: 'anyone' });
      return callAnonymously(await openPage(), ref);
    };
    expect(await callServerOf('stranger')).toMatchObject({ code: 'CONNECT_FAILED', outcome: 'not-run' });
    expect(await callServerOf('server')).toBe('no failure');
  });

  it('reaches a server that takes certificates through an endpoint that asks for none', async () => {
    const server = await startServer({ origins: [origin], endpoints: [{}, { clientCertificates: false }] });
    const ref = server.exportObject(mirror(), { methods: { whoami: {} }, allow: 'anyone' });
    const json = ref.toJSON();
    const page = await openPage();

    const error = await callAnonymously(page, { ...json, endpoints: json.endpoints.slice(0, 1) });
    expect(error.message).toContain('clientCertificates: false');
    expect(await callAnonymously(page, json)).toBe('no failure');
    expect((await (await startClient('alice')).stub(ref).whoami()).name).toBe(id('alice'));
  });

  it('resumes a stream after a lost connection, and at another replica when its server closes', async () => {
    const Feed = defineContract('Feed', {
      events: { args: [z.number()], stream: z.number(), resume: (last) => [last] },
    });
    const openings = [];
    async function startReplica(name) {
      const server = await startServer({ origins: [origin], clientCertificates: false });
      async function* events(after) {
        openings.push([name, after, currentCall().caller.principals[0]]);
        yield* [after + 1, after + 2];
        if (after < 4) await once(currentCall().signal, 'abort');
      }
      server.exportObject({ events }, { contract: Feed, service: true });
      return server;
    }
    const [first, second] = [await startReplica('first'), await startReplica('second')];
    const proxy = await startProxy(first);
    const page = await openPage();
    await page.evaluate((url) => {
      const any = { '~standard': { version: 1, vendor: 'test', validate: (value) => ({ value }) } };
      const Feed = sc.defineContract('Feed', { events: { args: [any], stream: any, resume: (last) => [last] } });
      const feed = sc.createClient({ token: () => globalThis.getToken() }).service(url, Feed);
      globalThis.thing = feed.events(0)[Symbol.asyncIterator]();
    }, proxy.url);
    const take = () => page.evaluate(async () => [(await thing.next()).value, (await thing.next()).value]);

    expect(await take()).toEqual([1, 2]);
    proxy.endAll('reset');
    expect(await take()).toEqual([3, 4]);
    proxy.target = second;
    await first.close({ graceMs: 3_600_000 });
    expect(await take()).toEqual([5, 6]);
    expect(await page.evaluate(async () => (await thing.next()).done)).toBe(true);
    const alice = issuer.principal('alice');
    expect(openings).toEqual([
      ['first', 0, alice],
      ['first', 2, alice],
      ['second', 4, alice],
    ]);
  });

  it('gets the first answer of a `once` call whose connection is lost', async () => {
    const server = await startServer({ origins: [origin], clientCertificates: false });
    const proxy = await startProxy(server);
    let runs = 0;
    const Till = defineContract('Till', { pay: { result: z.number(), once: true } });
    server.exportObject({ pay: () => (proxy.endAll('reset'), ++runs) }, { contract: Till, service: true });
    const pay = (url) =>
      sc
        .createClient({ token: () => globalThis.getToken() })
        .service(url, 'Till')
        .pay();
    expect([await (await openPage()).evaluate(pay, proxy.url), runs]).toEqual([1, 1]);
  });

  it('leaves a server that sends a text frame', async () => {
    const server = await rawServer({ onPeer: (peer) => peer.next().then(() => peer.sendFrame('hello')) });
    const error = await callAnonymously(await openPage(), server.reference(), 'ask');
    expect(error).toMatchObject({ code: 'PROTOCOL_ERROR', outcome: 'unknown' });
  });

  it('refuses the options that a browser cannot honour', async () => {
    const error = await (await openPage()).evaluate(() => failureOf((async () => sc.createClient({ trust: 'ca' }))()));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining('"trust"') });
  });
});
