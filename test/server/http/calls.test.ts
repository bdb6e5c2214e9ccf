import { createInterface } from 'node:readline';
import { byReference, callbackOf, currentCall, defineContract, RemoteError, streamOf } from 'securecall';
import { describe, expect, it, vi } from 'vitest';
import { z } from 'zod';
import { NOTATION_PAIRS } from '../../support/notation.js';
import { AT_REST, gate, startServer } from '../../support/world.js';
import { httpCaller, problem, serveHttp } from './caller.js';

class Overdrawn extends Error {
  name = 'Overdrawn';
  missing = 5n;
}

describe('a call over HTTP', () => {
  it('gives the result, and nothing that the contract does not list', async () => {
    const contract = defineContract('S', {
      user: { args: [z.string()], result: z.object({ name: z.string() }) },
      ping: {},
    });
    const { post } = await serveHttp({ user: (name) => ({ name, hash: 'secret' }), ping: () => 1 }, { contract });
    expect(await post('S/user', ['ü'])).toMatchObject({
      status: 200,
      headers: { 'content-type': 'application/json', 'cache-control': 'no-store', connection: 'keep-alive' },
      text: '{"result":{"name":"ü"}}\n',
    });
    expect((await post('S/ping')).body).toEqual({});
    expect((await post('S/user', '\uFEFF [ "a" ]\r\n')).body.result).toEqual({ name: 'a' });
  });

  it('is not served unless the server and the export both ask for it', async () => {
    const { server, post } = await serveHttp({ ping() {} });
    const { object } = server.exportObject({ ping() {} }, { name: 'Plain', methods: { ping: {} } }).toJSON();
    for (const name of ['Plain', object])
      expect(await post(`${name}/ping`)).toMatchObject(problem(404, 'no-such-object'));
    expect((await post('Plain/ping')).body.detail).toContain('`service: true`');
    expect(await post('S/toString')).toMatchObject(problem(404, 'no-such-method'));

    const without = await startServer();
    without.exportObject({ ping() {} }, { name: 'S', service: true, methods: { ping: {} } });
    expect(await (await httpCaller(without, 'alice'))('S/ping')).toMatchObject({ status: 404, text: 'not found\n' });
  });

  it('carries what JSON lacks in both directions', async () => {
    class Cents {
      constructor(readonly amount) {}
    }
    const types = { Cents: { is: (x) => x instanceof Cents, encode: (x) => x.amount, decode: (x) => new Cents(x) } };
    const pairs = [
      ...NOTATION_PAIRS,
      [{ $undefined: true }, undefined],
      [{ $type: ['Cents', { $bigint: '5' }] }, new Cents(5n)],
      ['\uD800', '\uD800'],
    ];
    let received;
    const { post } = await serveHttp({ echo: (...args) => (received = args) }, {}, { types });
    const written = pairs.map(([json]) => json);
    expect((await post('S/echo', written)).body.result).toEqual(written);
    expect(received).toEqual(pairs.map(([, value]) => value));
    expect(received[1].buffer.byteLength).toBe(2);
    await post('S/echo', '[{"\\u0024bigint" : "1"}]');
    expect(received).toEqual([1n]);
  });

  it('keeps __proto__ as data, and leaves out a field that is undefined', async () => {
    let received;
    const { post } = await serveHttp({ echo: (value) => (received = value), sparse: () => ({ $a: 1, b: undefined }) });
    const written = '{"__proto__":{"$set":[1]},"a":1}';
    expect((await post('S/echo', `[${written}]`)).text).toBe(`{"result":${written}}\n`);
    expect(Object.getPrototypeOf(received)).toBe(Object.prototype);
    expect((await post('S/sparse')).body.result).toEqual({ $object: { $a: 1 } });
  });

  it('refuses a body that is not a list of arguments, without quoting it', async () => {
    const echo = vi.fn();
    const { post } = await serveHttp({ echo });
    const texts = ['', '["secret"', '{"secret":1}', '[9007199254740993]', '[1e999]', '[{"$bigInt":"1"}]'];
    const forms = [
      { $bytes: 'a*Gk' },
      { $bigint: '1'.repeat(10_001) },
      { $date: '2030-02-30' },
      { $url: `http://${'ü'.repeat(3000)}/` },
    ];
    for (const body of [...texts, ...forms.map((form) => [form]), Buffer.from('["ü"]', 'latin1')]) {
      const answer = await post('S/echo', body);
      expect(answer).toMatchObject(problem(400, 'malformed-json'));
      expect(answer.text).not.toContain('secret');
    }
    expect(echo).not.toHaveBeenCalled();
    expect((await post('S/echo', '[0.12345678901234567890, 9007199254740991, "90071992547409931"]')).status).toBe(200);
  });

  it('takes its metadata and deadline from headers', async () => {
    const { post } = await serveHttp({ look: () => [currentCall().metadata, currentCall().deadline - Date.now()] });
    const headers = {
      'Securecall-Metadata-Tenant': 'a',
      traceparent: 'b',
      cookie: 'c',
      'Securecall-Timeout-Ms': 90_000,
    };
    const [metadata, leftMs] = (await post('S/look', [], { headers })).body.result;
    expect(metadata).toEqual({ tenant: 'a', traceparent: 'b' });
    expect(leftMs).toBeGreaterThan(30_000);
    const unreadable = { headers: { 'Securecall-Timeout-Ms': '5s' } };
    const long = { headers: { 'Securecall-Metadata-Note': 'x'.repeat(9000) } };
    for (const options of [unreadable, long])
      expect(await post('S/look', [], options)).toMatchObject(problem(400, 'malformed-message'));
  });
});

describe('a failure over HTTP', () => {
  it('gives the issues, a declared error with its fields, and nothing of any other error', async () => {
    const contract = defineContract('S', { pay: { args: [z.number().positive()], errors: { Overdrawn } } });
    const pay = (amount) => Promise.reject(amount > 1 ? new Overdrawn('too much') : new Error('secret'));
    const { post } = await serveHttp({ pay }, { contract });
    expect(await post('S/pay', [-1])).toMatchObject({
      headers: { 'content-type': 'application/problem+json' },
      body: { status: 400, code: 'INVALID_ARGUMENT', outcome: 'not-run', issues: [{ path: [0] }] },
    });
    const error = { class: 'Overdrawn', message: 'too much', fields: { missing: { $bigint: '5' } } };
    expect(await post('S/pay', [2])).toMatchObject({ status: 422, body: { outcome: 'ran', error } });
    const hidden = await post('S/pay', [1]);
    expect(hidden).toMatchObject(problem(500, 'internal', 'ran'));
    expect(hidden.text).not.toContain('secret');
  });

  it('has no status that invites a retry once the method has run', async () => {
    const { post } = await serveHttp({ fail: (code) => Promise.reject(new RemoteError(code, 'no')) });
    for (const code of ['UNAVAILABLE', 'UNAUTHENTICATED', 'LIMIT_EXCEEDED'])
      expect(await post('S/fail', [code])).toMatchObject({ status: 500, body: { code, outcome: 'ran' } });
    expect((await post('S/fail', ['ACCESS_DENIED'])).status).toBe(403);
  });
});

describe('what HTTP cannot carry', () => {
  it('is refused before the method runs, where the contract shows it', async () => {
    const Account = defineContract('Account', { close: {} });
    const methods = {
      watch: { args: [callbackOf({})] },
      upload: { args: [streamOf(z.string())] },
      merge: { args: [Account] },
      open: { result: Account },
      all: { stream: Account },
    };
    const ran = vi.fn();
    const impl = Object.fromEntries(Object.keys(methods).map((name) => [name, ran]));
    const { post, audited } = await serveHttp(impl, { contract: defineContract('S', methods) }, { auditCalls: true });
    for (const name of Object.keys(methods))
      expect(await post(`S/${name}`)).toMatchObject(problem(400, 'not-over-http'));
    expect(ran).not.toHaveBeenCalled();
    expect(audited.map(({ decision }) => decision)).toEqual(new Array(5).fill('refused'));
  });

  it('is refused in the arguments, and released in the result, of a plain export', async () => {
    const onRelease = vi.fn();
    const { post, ref } = await serveHttp({
      open: () => [byReference({ close() {} }, { methods: { close: {} }, onRelease })],
    });
    expect(await post('S/open', [{ $ref: ref.toJSON() }])).toMatchObject(problem(400, 'not-over-http'));
    expect(await post('S/open')).toMatchObject(problem(500, 'not-over-http', 'ran'));
    expect(onRelease).toHaveBeenCalledOnce();
  });
});

describe('a stream over HTTP', () => {
  it('comes line by line, and its last line says how it ended', async () => {
    const { open, opened } = gate();
    async function* count(fails) {
      yield 1n;
      await opened;
      if (fails) throw new Overdrawn('too much');
    }
    const contract = defineContract('S', { count: { args: [z.boolean()], stream: z.bigint(), errors: { Overdrawn } } });
    const { post, server } = await serveHttp({ count }, { contract });
    const { sending, response } = post.open('S/count');
    sending.end('[false]');
    expect((await response).headers['content-type']).toBe('application/x-ndjson');
    const lines = createInterface(await response)[Symbol.asyncIterator]();
    expect((await lines.next()).value).toBe('{"item":{"$bigint":"1"}}');
    expect(server.stats()).toMatchObject({ connections: 1, calls: 1, streams: 1 });
    open();
    expect((await lines.next()).value).toBe('{"done":true}');
    expect((await post('S/count', [true])).lines[1].problem).toMatchObject({
      outcome: 'ran',
      error: { name: 'Overdrawn' },
    });
  });

  it('waits for a caller who does not read, and ends when that hangs up', async () => {
    let [made, closed] = [0, false];
    async function* endless() {
      try {
        for (; ; made++) yield 'x'.repeat(100_000);
      } finally {
        closed = true;
      }
    }
    const { post, server } = await serveHttp({ endless });
    const { sending, response } = post.open('S/endless');
    sending.end('[]');
    await response;
    let before = -1;
    await expect.poll(() => before === (before = made), { interval: 100 }).toBe(true);
    expect(server.stats().bufferedBytes).toBeLessThan(500_000);
    sending.destroy();
    await expect.poll(() => closed).toBe(true);
    expect(server.stats()).toMatchObject(AT_REST);
  });
});
