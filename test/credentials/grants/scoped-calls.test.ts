import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import {
  callContext,
  constrained,
  currentCall,
  Delegation,
  DelegationScope,
  loadPolicy,
  withConstraints,
} from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { z } from 'zod';
import { signGrant } from '../../../src/credentials/grants/sign.js';
import { fakeClock } from '../../support/fake-clock.js';
import { Kind, rawClient } from '../../support/raw-peer.js';
import { failureOf, id, identityOf, issuer, startClient, startServer } from '../../support/world.js';
import { DELEGATED, follow, mayDelegate, MINUTE, on, startGateway, startLedger, startRecorder } from './scene.js';

const PAYMENT = { post: { '0.account': { equals: 'alice' }, '0.amount': { max: 100 } }, balance: {} };
const OUT = 'grant-out-of-scope';
const requiring = (...scopes) => ({ require: scopes.map((scope) => new DelegationScope(scope)) });

async function startBooks({ methods = {}, server = {} } = {}) {
  const [ran, events] = [[], []];
  const running = await startServer({ audit: (event) => events.push(event), ...server }, 'ledger');
  const note = (...args) => (ran.push(args), 'ran');
  const ref = running.exportObject(
    { post: note, balance: note, erase: note },
    { actors: [id('gateway'), id('billing')], methods: { post: {}, balance: {}, erase: {}, ...methods } },
  );
  return { server: running, ref, ran, events };
}

/** A gateway that makes whatever call it is told to in its caller's name, and says how that ended. */
async function startRelay(next, { name = 'gateway', exported = {}, server = {}, client = {} } = {}) {
  const running = await startServer(server, name);
  const stub = (await startClient(name, client)).stub(next.ref);
  const relay = (method, ...args) => {
    const asCaller = currentCall().asCaller(stub);
    return asCaller[method](...args).catch((error) => error.reason);
  };
  return {
    server: running,
    ref: running.exportObject({ relay }, { ...DELEGATED, ...exported, methods: { relay: {} } }),
  };
}

async function scene(constraints, { books = {}, gateway = {} } = {}) {
  const ledger = await startBooks(books);
  const front = await startRelay(ledger, gateway);
  const stub = (await startClient('alice', { ...mayDelegate(), ...constraints })).stub(front.ref);
  return { ledger, front, stub };
}

function policyFile(text) {
  const folder = mkdtempSync(join(tmpdir(), 'securecall-scope-'));
  onTestFinished(() => rmSync(folder, { recursive: true }));
  const path = join(folder, 'policy.yaml');
  writeFileSync(path, text);
  return path;
}

describe('a gateway with a scoped grant', () => {
  it('can post what alice allowed and no more, and the ledger audits each refusal', async () => {
    const { stub, ledger } = await scene(requiring(PAYMENT));
    expect(await stub.relay('post', { account: 'alice', amount: 100 })).toBe('ran');
    expect(await stub.relay('balance', 'anything')).toBe('ran');
    expect(await stub.relay('post', { account: 'alice', amount: 101 })).toBe(OUT);
    expect(await stub.relay('post', { account: 'mallory', amount: 1 })).toBe(OUT);
    expect(await stub.relay('erase')).toBe(OUT);
    expect(await stub.relay('post', { account: 'alice' })).toBe(OUT);
    expect(ledger.ran).toHaveLength(2);
    expect(ledger.events.map(({ code, message }) => `${code}: ${message}`)).toEqual([
      'ACCESS_DENIED: the grant does not cover this call: argument "0.amount" is above the maximum',
      'ACCESS_DENIED: the grant does not cover this call: argument "0.account" is not the value that is allowed',
      'ACCESS_DENIED: the grant\'s scope does not list the method "erase"',
      'ACCESS_DENIED: the grant does not cover this call: argument "0.amount" is missing',
    ]);
  });

  it.each([
    ['0', { equals: 1 }, [1], ['1', true, 1n, [1], 2, null, undefined]],
    ['0', { equals: null }, [null], [undefined, 0, 'null']],
    ['0', { equals: false }, [false], [undefined, 0, '']],
    ['0', { oneOf: ['a', 2n, null] }, ['a', 2n, null], ['A', 2, ['a'], { bigint: '2' }]],
    ['0', { min: 0, max: 100 }, [0, 0.5, 100], [-1, 100.01, NaN, '50', [50], null, true, 50n, new Date(50)]],
    ['0', { max: 100 }, [-5], [-Infinity]],
    ['0', { min: 1n, max: 2n ** 64n }, [1n, 2n ** 64n], [0n, 2n ** 64n + 1n, 5, '5']],
    ['0', { prefix: 'alice/' }, ['alice/', 'alice/x'], ['alice', 'x/alice/', ['alice/'], Buffer.from('alice/')]],
    ['0.a.1', { equals: 'x' }, [{ a: ['', 'x'] }], [{ a: 'xx' }, { a: null }, { 'a.1': 'x' }, new Map([['a', 'x']])]],
    ['0.length', { max: 2 }, [[1, 2]], [[1, 2, 3], 'ab']],
    ['0.constructor.name', { equals: 'Object' }, [], [{}]],
    ['0.size', { max: 2 }, [], [new Set()]],
  ])('is held to %s %o, with no value converted or inherited', async (path, condition, good, bad) => {
    const { stub } = await scene(requiring({ post: { [path]: condition } }));
    const outcomes = await Promise.all([...good, ...bad].map((value) => stub.relay('post', value)));
    expect(outcomes).toEqual([...good.map(() => 'ran'), ...bad.map(() => OUT)]);
  });

  it('is judged by the arguments that the validator gives, before any interceptor sees them', async () => {
    const intercepted = [];
    const interceptors = [(_call, next, args) => (intercepted.push(args), next())];
    const inCents = z.tuple([z.number().transform(async (euros) => euros * 100)]);
    const books = { methods: { post: { args: inCents } }, server: { interceptors } };
    const { stub } = await scene(requiring({ post: { 0: { max: 100 } } }), { books });
    expect([await stub.relay('post', 1), await stub.relay('post', 2)]).toEqual(['ran', OUT]);
    expect(intercepted).toEqual([[100]]);
  });

  it('is judged before `authorize` is asked, and a call is audited once, as allowed or as refused', async () => {
    const asked = [];
    const authorize = (_call, amount) => asked.push(amount) > 0;
    const books = { methods: { post: { authorize } }, server: { auditCalls: true } };
    const small = { 0: { max: 1 } };
    const { stub, ledger } = await scene(requiring({ post: small, balance: small }), { books });
    for (const method of ['post', 'balance']) for (const amount of [1, 2]) await stub.relay(method, amount);
    expect(asked).toEqual([1]);
    expect(ledger.events.map(({ decision }) => decision)).toEqual(['allowed', 'refused', 'allowed', 'refused']);
  });

  it('gets nowhere with a getter, and reaches no validator of a method that is not listed', async () => {
    let ran = 0;
    const args = z.tuple([]).transform(() => [Object.defineProperty({}, 'amount', { get: () => ++ran })]);
    const books = { methods: { post: { args }, erase: { args: z.tuple([]).refine(() => ++ran) } } };
    const { stub } = await scene(requiring({ post: { '0.amount': { max: 100 } } }), { books });
    expect([await stub.relay('post'), await stub.relay('erase'), ran]).toEqual([OUT, OUT, 0]);
  });

  it('is bound by the scopes of the client, the stub, the block and its own export together', async () => {
    const scopeOn = (index) => requiring({ post: { [index]: { equals: 'ok' } } });
    const exported = { require: [Delegation.YES, ...scopeOn(3).require] };
    const { stub } = await scene(scopeOn(0), { gateway: { exported } });
    const post = (args) => constrained(scopeOn(2), () => withConstraints(stub, scopeOn(1)).relay('post', ...args));
    const good = ['ok', 'ok', 'ok', 'ok'];
    expect(await post(good)).toBe('ran');
    for (const index of good.keys()) expect(await post(good.with(index, 'no'))).toBe(OUT);
  });

  it('is bound by a scope in a policy file', async () => {
    const text =
      'client:\n  require:\n    - DelegationScope: { post: { 0.10: { max: { bigint: "5" } } } }\nversion: 1\n';
    const policy = await loadPolicy(policyFile(text));
    onTestFinished(() => policy.close());
    const { stub } = await scene({ policy });
    expect([await stub.relay('post', { 10: 5n }), await stub.relay('post', { 10: 6n })]).toEqual(['ran', OUT]);
  });

  it('can add a scope when it passes the grant on, and can shed none', async () => {
    const ledger = await startBooks();
    const billing = await startRelay(ledger, { name: 'billing', exported: { actors: [id('gateway')] } });
    const client = { ...mayDelegate('billing'), ...requiring({ relay: {}, post: { 0: { min: 10, max: 999 } } }) };
    const gateway = await startRelay(billing, { client });
    const scope = requiring({ relay: { 0: { equals: 'post' } }, post: { 0: { max: 100 } }, erase: {} });
    const alice = (await startClient('alice', { ...mayDelegate('gateway', { hops: 1 }), ...scope })).stub(gateway.ref);
    const outcomes = await Promise.all([9, 10, 100, 101].map((amount) => alice.relay('relay', 'post', amount)));
    expect(outcomes).toEqual([OUT, 'ran', 'ran', OUT]);
    expect(await alice.relay('relay', 'erase')).toBe(OUT);
  });

  it('keeps a stream going while the grant is renewed', async () => {
    const clock = fakeClock();
    const ledger = await startLedger({ clock });
    const gateway = await startGateway(ledger, { clock });
    const alice = await startClient('alice', { ...on(clock), ...mayDelegate(), ...requiring({ watch: {} }) });
    const stream = await follow(alice.stub(gateway.ref).watch());
    for (let step = 0; step < 24; step++) {
      await clock.advance(MINUTE / 4);
      await failureOf(alice.stub(gateway.ref).whoami());
    }
    expect(stream.error).toBeUndefined();
    expect(new Set(ledger.refusals())).toEqual(new Set([OUT]));
    ledger.server.revoke({ principal: id('alice') });
    expect((await stream.ended).reason).toBe('principal-revoked');
  });
});

describe('a scope for each call', () => {
  const pay = (stub, amount, posted = amount) =>
    constrained(requiring({ post: { 0: { equals: amount } } }), () => stub.relay('post', posted));

  it('ties each grant to its own payment', async () => {
    const { stub } = await scene({});
    expect([await pay(stub, 1), await pay(stub, 2, 1), await pay(stub, 2)]).toEqual(['ran', OUT, 'ran']);
  });

  it('leaves only a few idle logins behind, at the gateway and at the ledger', async () => {
    const { stub, ledger, front } = await scene({});
    for (let amount = 0; amount < 80; amount++) await pay(stub, amount);
    expect([front, ledger].map(({ server }) => server.stats().logins)).toEqual([64, 64]);
  });

  it('does not displace a login that a stream is using', async () => {
    const gateway = await startGateway(await startLedger());
    const stub = (await startClient('alice', mayDelegate())).stub(gateway.ref);
    const lasting = requiring({ watch: {}, whoami: {} });
    await follow(constrained(lasting, () => stub.watch()));
    const [{ tokenIds }] = gateway.events;
    for (let max = 0; max < 70; max++)
      await constrained(requiring({ whoami: {}, post: { 0: { max } } }), () => stub.whoami());
    await constrained(lasting, () => stub.whoami());
    expect(gateway.events.at(-1).tokenIds).toEqual(tokenIds);
  });

  it("never uses up a connection's logins, one call at a time or many at once", async () => {
    const server = { limits: { maxLogins: 4 } };
    const { stub, ledger, front } = await scene({}, { books: { server }, gateway: { server } });
    const outcomes = [];
    for (let amount = 0; amount < 12; amount++) outcomes.push(await pay(stub, amount));
    outcomes.push(...(await Promise.all(Array.from({ length: 40 }, (_, index) => pay(stub, 100 + index)))));
    expect(outcomes).toEqual(new Array(52).fill('ran'));
    for (const { server } of [ledger, front]) expect(server.stats()).toMatchObject({ connections: 1, logins: 4 });
  });
});

describe("alice's client", () => {
  it('signs one grant for equal scopes, and writes no claim where there is none', async () => {
    const recorder = await startRecorder();
    const stub = (await startClient('alice', mayDelegate())).stub(recorder.ref);
    await stub.ask();
    await constrained(requiring({ a: {}, b: {} }), () => stub.ask());
    await constrained(requiring({ b: {}, a: {} }, { a: {}, b: {} }), () => stub.ask());
    expect(recorder.logins.map(({ terms }) => terms.scopes)).toEqual([undefined, [{ a: {}, b: {} }]]);
  });

  it("signs nothing if a server's own scopes leave no room for hers", async () => {
    const crowd = requiring(...Array.from({ length: 16 }, (_, index) => ({ [`m${index}`]: {} })));
    const recorder = await startRecorder({ require: ['ClientAuthentication.YES', Delegation.YES, ...crowd.require] });
    const stub = (await startClient('alice', { ...mayDelegate(), ...requiring(PAYMENT) })).stub(recorder.ref);
    expect((await failureOf(stub.ask())).message).toContain('at most 16');
    expect(recorder.logins).toEqual([]);
  });

  it('signs a scope that is only preferred, and counts it', async () => {
    const { stub } = await scene({ prefer: [new DelegationScope(PAYMENT)] });
    expect(await stub.relay('erase')).toBe(OUT);
    const context = await callContext(stub, 'relay');
    expect([context.getMinPreferenceTypes(), context.getMaxPreferenceTypes()]).toEqual([0, 1]);
    expect(context.explain()).toMatch(/delegating\s+with no scope/);
    expect(context.explain()).not.toMatch(/.{81}/);
  });

  it('does not delegate by token exchange where a scope is required, and says why', async () => {
    const exchange = {
      tokenEndpoint: 'https://127.0.0.1:1/token',
      clientId: 'gateway',
      clientSecret: 's',
      audience: 'a',
    };
    const gateway = await startRelay(await startBooks(), { server: { jwt: [{ ...issuer.jwt, exchange }] } });
    const token = await issuer.token('alice');
    const stub = (await startClient(undefined, { token, ...mayDelegate() })).stub(gateway.ref);
    expect((await callContext(stub, 'relay')).attempts).toHaveLength(1);
    expect(await failureOf(withConstraints(stub, requiring(PAYMENT)).relay('balance'))).toMatchObject({
      code: 'UNSUPPORTED_CONSTRAINT',
      message: expect.stringContaining('token exchange has none'),
    });
  });
});

describe('a server', () => {
  async function grantTo(name, scopes) {
    const [alice, delegate] = [await identityOf('alice'), await identityOf(name)];
    const window = { notBefore: Date.now(), notAfter: Date.now() + MINUTE };
    return signGrant(alice.current, { delegate: delegate.principals, ...window, hops: 0, scopes });
  }
  async function logIn(peer, fields) {
    peer.send(Kind.LOGIN, 2, [fields]);
    return (await peer.next()).values[0];
  }

  it('that requires a scope takes no grant without it, whatever the client makes of its hints', async () => {
    const server = await startServer({}, 'gateway');
    const require = [Delegation.YES, new DelegationScope(PAYMENT)];
    const ref = server.exportObject({ pay: () => 'ran' }, { require, methods: { pay: {} } });
    const outcomes = [];
    for (const scopes of [undefined, [{ post: {} }], [{ post: {} }, PAYMENT]]) {
      const peer = await rawClient(server, { identity: 'alice' });
      await logIn(peer, { grant: await grantTo('gateway', scopes) });
      const { result, error } = await peer.call(ref, 'pay', [], { login: 2 });
      outcomes.push(result ?? error.reason);
    }
    expect(outcomes).toEqual(['requirement-unmet', 'requirement-unmet', 'ran']);
  });

  it('renews a login only with the scopes that it had', async () => {
    const peer = await rawClient((await startBooks()).server, { identity: 'gateway' });
    const renew = async (scopes) => (await logIn(peer, { actAs: await grantTo('gateway', scopes) })).reason;
    expect([await renew([PAYMENT]), await renew([PAYMENT])]).toEqual([undefined, undefined]);
    expect([await renew([{ erase: {} }]), await renew(undefined)]).toEqual(['renewal-mismatch', 'renewal-mismatch']);
  });

  it('renews a grant that it was given only with the scopes that it had', async () => {
    const peer = await rawClient(await startServer({}, 'gateway'), { identity: 'alice' });
    const renew = async (scopes) => (await logIn(peer, { grant: await grantTo('gateway', scopes) })).reason;
    expect([await renew([PAYMENT]), await renew(undefined)]).toEqual([undefined, 'renewal-mismatch']);
  });
});
