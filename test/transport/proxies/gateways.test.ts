import { inspect } from 'node:util';
import { createClient, RemoteRef, ServerMinPrincipal, withOptions } from 'securecall';
import { describe, expect, it } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { failureOf, id, startClient, startServer } from '../../support/world.js';
import { startGateway } from './stand-ins.js';

const PING = { methods: { ping: {} }, allow: 'anyone' };
const at = (ref, url) => RemoteRef.fromJSON({ ...ref.toJSON(), endpoints: [url] });

async function behindGateway(clientOptions = {}, gatewayOptions = {}) {
  const server = await startServer();
  const gateway = await startGateway(server, gatewayOptions);
  const ref = at(server.exportObject({ ping: () => 'pong' }, PING), gateway.url);
  return { gateway, stub: (await startClient(undefined, clientOptions)).stub(ref) };
}

describe('an HTTP answer to the upgrade', () => {
  it.each([
    [429, 'too-many-requests'],
    ...[408, 500, 502, 503, 504, 522].map((status) => [status, 'server-unavailable']),
  ])('means "not now" if it is %i, and the client comes back', async (status, reason) => {
    const { gateway, stub } = await behindGateway();
    gateway.refusal = { status };
    const error = await failureOf(stub.ping());
    expect(error).toMatchObject({ code: 'UNAVAILABLE', reason, outcome: 'not-run' });
    expect(error.message).toMatch(`(HTTP ${status}); try again later`);
    gateway.refusal = undefined;
    expect(await stub.ping()).toBe('pong');
  });

  it.each([
    [404, 'the port and the path'],
    [501, 'the port and the path'],
    [403, 'a key in `headers`'],
  ])('is a fault of the set-up if it is %i', async (status, remedy) => {
    const { gateway, stub } = await behindGateway();
    gateway.refusal = { status, headers: { 'retry-after': 100 } };
    const error = await failureOf(stub.ping());
    expect(error).toMatchObject({ code: 'CONNECT_FAILED', reason: 'not-securecall' });
    expect(error.message).toContain(remedy);
  });
});

describe('Retry-After', () => {
  async function toldToWait(headers) {
    const clock = fakeClock();
    const { gateway, stub } = await behindGateway({ clock });
    gateway.refusal = { status: 429, headers };
    const error = await failureOf(stub.ping());
    gateway.refusal = undefined;
    return { clock, gateway, stub, error };
  }
  const date = 'Sun, 06 Nov 1994 08:49:00 GMT';

  it.each([
    [{ 'retry-after': '20' }, 20],
    [{ 'retry-after': 'Sun, 06 Nov 1994 08:49:37 GMT', date }, 37],
    [{ 'retry-after': 'Sun Nov  6 08:49:37 1994', date }, 37],
    [{ 'retry-after': '86400' }, 300],
  ])('of %j keeps the client away for %i s', async (headers, seconds) => {
    const { clock, gateway, stub, error } = await toldToWait(headers);
    expect(error.message).toContain(`try again in ${seconds} s`);
    await clock.advance(seconds * 1000 - 1000);
    const answer = stub.ping();
    await expect.poll(() => clock.pending().some((ms) => ms > 1000 && ms <= 1050)).toBe(true);
    expect(gateway.seen).toHaveLength(1);
    await clock.advance(1050);
    expect(await answer).toBe('pong');
  });

  it('fails a call at once if the wait would outlast it', async () => {
    const { gateway, stub } = await toldToWait({ 'retry-after': '20' });
    const error = await failureOf(withOptions(stub, { timeoutMs: 10_000 }).ping());
    expect(error).toMatchObject({ code: 'UNAVAILABLE', reason: 'too-many-requests', outcome: 'not-run' });
    expect(gateway.seen).toHaveLength(1);
  });

  it.each(['soon', '-5', '1e9', date])('is ignored if it is "%s"', async (value) => {
    expect((await toldToWait({ 'retry-after': value })).error.message).toContain('try again later');
  });
});

describe('`headers`', () => {
  const headers = { 'X-Api-Key': 'hunter2' };
  const keysSeen = ({ seen }) => seen.map((each) => each['x-api-key']);

  it('go with the upgrade', async () => {
    const { gateway, stub } = await behindGateway({ headers });
    expect(await stub.ping()).toBe('pong');
    expect(keysSeen(gateway)).toEqual(['hunter2']);
  });

  it('come from a function anew for each connection', async () => {
    const asked = [];
    const { gateway, stub } = await behindGateway({
      headers: async (address) => ({ 'X-Api-Key': `key ${asked.push(address)}` }),
    });
    gateway.refusal = { status: 401 };
    await failureOf(stub.ping());
    gateway.refusal = undefined;
    await stub.ping();
    expect(keysSeen(gateway)).toEqual(['key 1', 'key 2']);
    expect(asked[0]).toEqual({ host: '127.0.0.1', port: gateway.port });
  });

  it("go to a host from a peer's reference only if a function says so", async () => {
    const server = await startServer();
    const gateway = await startGateway(server);
    gateway.refusal = { status: 403 };
    const elsewhere = at((await startServer()).exportObject({ ping() {} }, PING), `wss://localhost:${gateway.port}/`);
    const ref = server.exportObject({ ping: () => elsewhere }, PING);
    const follow = async (options) =>
      failureOf((await (await startClient(undefined, options)).stub(ref).ping()).ping());

    expect((await follow({ headers })).message).toContain('not sent, since localhost came from a peer');
    await follow({ headers: () => headers });
    expect(keysSeen(gateway)).toEqual([undefined, 'hunter2']);
  });

  it('never go to a server that has yet to prove that it is the one meant', async () => {
    for (const option of [headers, () => headers]) {
      const options = { headers: option, require: [new ServerMinPrincipal([id('bank')])] };
      const { gateway, stub } = await behindGateway(options, { hosts: ['elsewhere.test'] });
      expect((await failureOf(stub.ping())).code).toBe('UNSUPPORTED_CONSTRAINT');
      expect(keysSeen(gateway)).toEqual([undefined]);
    }
  });

  it('fail the call, with no upgrade sent, if their function fails or gives what cannot be sent', async () => {
    const broken = await behindGateway({ headers: () => Promise.reject(new Error('hunter2 has expired')) });
    const error = await failureOf(broken.stub.ping());
    expect(error).toMatchObject({ code: 'UNAVAILABLE', reason: 'headers-unavailable', outcome: 'not-run' });
    expect(error.message).not.toContain('hunter2');
    const wrong = await behindGateway({ headers: () => ({ Host: 'a' }) });
    expect((await failureOf(wrong.stub.ping())).code).toBe('INVALID_ARGUMENT');
    expect([...broken.gateway.seen, ...wrong.gateway.seen]).toEqual([]);
  });

  it.each([
    ['X-Api-Key: hunter2', /plain object/],
    [new Map([['X-Api-Key', 'hunter2']]), /plain object/],
    [{ 'X-Api-Key': 'hunter2\r\nOrigin: x' }, /"X-Api-Key" must be one line/],
    [{ 'X-Api-Key': undefined }, /"X-Api-Key" must be one line/],
    [{ 'X-Api-Key: hunter2': '' }, /a name that HTTP forbids/],
    [{ 'Sec-WebSocket-Protocol': 'hunter2' }, /belongs to the upgrade/],
  ])('are refused as %o, without showing a value', async (given, message) => {
    const error = await failureOf((async () => createClient({ headers: given }))());
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) });
    expect(inspect(error)).not.toContain('hunter2');
  });
});
