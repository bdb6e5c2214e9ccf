// The programs at the two ends of the conversations in test/fixtures. Changing what they send would take new frames;
// add a conversation in a new file instead.
import { connect } from 'node:net';
import {
  byReference,
  createMemoryOnceStore,
  createRegistry,
  currentCall,
  defineContract,
  loadTrust,
  RemoteRef,
  withOptions,
} from 'securecall';
import { expect } from 'vitest';
import { z } from 'zod';
import { fakeClock } from '../../support/fake-clock.js';
import { failureOf, id, pki, startClient, startServer } from '../../support/world.js';

export const RECORDED_AT = Date.UTC(2026, 0, 1);
const ENDPOINT = 'wss://localhost:1099/';

export const validSinceRecording = (name) => pki.identity(name, { notBefore: 0 });

class Overdrawn extends Error {
  override name = 'Overdrawn';
  code = 42;
  missing = 5n;
}

const VALUES = {
  scalars: [undefined, null, true, false, 0, -0, -33, 65_536, 2 ** 40, 0.1, NaN, -Infinity],
  strings: ['', 'é😀', '\ufeffmarked', 'lone \ud800'],
  bigints: [0n, -(2n ** 70n)],
  bytes: [Uint8Array.of(0, 255), Buffer.from('hi')],
  dates: [new Date(1e12), new Date(NaN)],
  collections: [[], {}, new Set([1n]), new Map([[{ a: 1 }, new Set()]])],
  oddKeys: JSON.parse('{"$": 1, "__proto__": 2, "constructor": 3}'),
  error: new Error('outer', { cause: new Error('inner') }),
};

const ROWS = Array.from({ length: 9 }, (_, n) => ({ id: 60 + n, owner: { name: `c${n}` } }));

const Till = defineContract('Till', {
  pay: { args: [z.number()], result: z.number(), once: true },
  events: { args: [z.number()], stream: z.number(), resume: (last) => [last] },
  shutDown: {},
});

/** `credentials`: the issuer's public keys, and the root of the grant's signer. */
export async function startBank({ jwks, caPem }) {
  const server = await startServer({
    identity: await validSinceRecording('server'),
    trust: await loadTrust(pki.caPem + caPem),
    jwt: [{ issuer: 'https://issuer.test', audience: 'test', jwks }],
    advertise: ENDPOINT,
    clock: fakeClock(RECORDED_AT),
    errors: [Overdrawn],
    onceStore: Object.assign(createMemoryOnceStore({ clock: fakeClock() }), { id: 'the store' }),
  });
  const bank = {
    echo(value) {
      expect(value).toEqual(VALUES);
      return VALUES;
    },
    whoami() {
      const { caller, metadata } = currentCall();
      return { principals: caller.principals, actors: caller.actors, metadata };
    },
    fail: () => Promise.reject(new Overdrawn('too much')),
    secret() {},
    wait: (forEver = true) => forEver && new Promise((resolve) => (currentCall().signal.onabort = resolve)),
    async *count(ending) {
      yield 1;
      if (ending === 'error') throw new Error('broken');
      if (ending === 'never') await bank.wait();
    },
    async sum(numbers) {
      let sum = 0;
      for await (const number of numbers) sum += number;
      return sum;
    },
    async open(askName) {
      const name = await askName('who?');
      askName[Symbol.dispose]();
      return { account: byReference({ owner: () => name }, { name: 'account', methods: { owner: {} } }), bank: ref };
    },
    shutDown: () => void server.close(),
  };
  const methods = {
    ...Object.fromEntries(Object.keys(bank).map((name) => [name, {}])),
    whoami: { idempotent: true, actors: [id('gateway')] },
    secret: { allow: [id('nobody')] },
  };
  const ref = server.exportObject(bank, { name: 'bank', methods });
  let total = 0;
  const till = { pay: (cents) => (total += cents), events: () => bank.count('never'), shutDown: bank.shutDown };
  server.exportObject(till, { contract: Till, service: true });
  await (await createRegistry(server)).bind('bank', ref);
  return server;
}

/** Its connections go to `port`, whatever the recorded references say. */
export const clientFor = (port: number, token: string) =>
  startClient(undefined, {
    token,
    clock: fakeClock(),
    errors: [Overdrawn],
    limits: { maxMessageBytes: 1_000_000 },
    createSocket: () => connect(port, '127.0.0.1'),
  });

/** What the real client does, by the name of the conversation. */
export const CLIENTS = {
  async 'a visit to the bank'(client) {
    const bank = await client.naming.lookup('bank');
    expect(await bank.echo(VALUES)).toEqual(VALUES);
    expect(await withOptions(bank, { metadata: { note: 'hi' }, timeoutMs: Infinity }).whoami()).toEqual({
      principals: ['jwt:https://issuer.test#alice'],
      actors: [],
      metadata: { note: 'hi' },
    });
    const thrown = await failureOf(bank.fail());
    expect([thrown instanceof Overdrawn, thrown.code, thrown.missing]).toEqual([true, 42, 5n]);

    // With a connection ready for the method, the next call is sent before it is cancelled.
    await bank.wait(false);
    const controller = new AbortController();
    const waiting = failureOf(withOptions(bank, { signal: controller.signal }).wait());
    controller.abort();
    expect((await waiting).code).toBe('CANCELLED');

    for (const ending of ['complete', 'error', 'never']) {
      const stream = await bank.count(ending);
      expect((await stream.next()).value).toBe(1);
      const last = ending === 'never' ? stream.return() : stream.next();
      expect(await last.catch(String)).toEqual(ending === 'error' ? 'Error: broken' : { done: true });
    }
    async function* numbers() {
      yield* [1, 2];
    }
    expect(await bank.sum(numbers())).toBe(3);

    const { account, bank: same } = await bank.open((question) => `${question} alice`);
    expect([await account.owner(), same.toJSON()]).toEqual(['who? alice', bank.toJSON()]);
    account[Symbol.dispose]();
    expect(await failureOf(bank.secret())).toMatchObject({ code: 'ACCESS_DENIED', outcome: 'not-run' });
    await bank.shutDown();
  },

  async 'optional flags'(client) {
    const methods = { same: { require: ['ClientAuthentication.NO'] } };
    const json = { version: 1, server: 'raw', object: 'thing', name: 'thing', endpoints: [ENDPOINT], methods };
    const thing = client.stub(RemoteRef.fromJSON(json));
    for (const value of [ROWS, 2, 3]) expect(await thing.same(value)).toEqual(value);
    await client.close();
  },

  async 'shared shapes'(client) {
    const methods = { same: { require: ['ClientAuthentication.NO'] } };
    const json = { version: 1, server: 'raw', object: 'thing', name: 'thing', endpoints: [ENDPOINT], methods };
    const thing = client.stub(RemoteRef.fromJSON(json));
    for (const a of [1, 2, 64]) expect(await thing.same({ a })).toEqual({ a });
    await client.close();
  },

  async 'a server that is not ready'(client) {
    const methods = { same: { require: ['ClientAuthentication.NO'] } };
    const json = { version: 1, server: 'raw', object: 'thing', name: 'thing', endpoints: [ENDPOINT], methods };
    const thing = client.stub(RemoteRef.fromJSON(json));
    for (const value of [1, 2]) expect(await thing.same(value)).toBe(value);
    await client.close();
  },

  async 'keys, and a stream that resumes'(client) {
    const anonymous = { require: ['ClientAuthentication.NO'] };
    const methods = { pay: { ...anonymous, once: true }, events: { ...anonymous, idempotent: true } };
    const json = { version: 1, server: 'raw', object: 'service/Till', name: 'Till', endpoints: [ENDPOINT], methods };
    const till = client.stub(RemoteRef.fromJSON(json), Till);
    expect(await till.pay(5)).toBe(5);
    expect(await withOptions(till, { idempotencyKey: 'order-1' }).pay(2)).toBe(7);
    const items = [];
    for await (const item of till.events(0)) items.push(item);
    expect(items).toEqual([1, 2]);
    await client.close();
  },

  async 'a later server'(client) {
    const methods = { ask: { require: ['ClientAuthentication.YES'] } };
    const json = { version: 1, server: 'raw', object: 'thing', name: 'thing', endpoints: [ENDPOINT], methods };
    expect(await client.stub(RemoteRef.fromJSON(json)).ask()).toBe('answer');
    await client.close();
  },
};
