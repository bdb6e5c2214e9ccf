import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { text } from 'node:stream/consumers';
import { decodeJwt } from 'jose';
import { currentCall } from 'securecall';
import { expect, it, onTestFinished } from 'vitest';
import { fakeClock } from '../../support/fake-clock.js';
import { Kind, rawClient } from '../../support/raw-peer.js';
import { AT_REST, failureOf, gate, id, issuer, startClient, startServer } from '../../support/world.js';
import { DELEGATED, follow, mayDelegate, on, startGateway, startLedger, stubOf } from './scene.js';

const users = (count) => Array.from({ length: count }, (_, index) => `user-${index}`);

/** The least of a token endpoint, since a real provider takes too long over thousands of exchanges. */
async function startExchange({ before = () => undefined, claims = {} } = {}) {
  const http = createHttpServer(async (request, response) => {
    const { sub } = decodeJwt(new URLSearchParams(await text(request)).get('subject_token'));
    await before();
    const token = await issuer.token(sub, { audience: 'ledger', claims: { act: { sub: id('gateway') }, ...claims } });
    response.end(JSON.stringify({ access_token: token }));
  });
  await once(http.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void http.close().closeAllConnections());
  const tokenEndpoint = `http://127.0.0.1:${http.address().port}/token`;
  return {
    ...issuer.jwt,
    exchange: { tokenEndpoint, clientId: 'gateway', clientSecret: 'secret', audience: 'ledger' },
  };
}

/** A gateway and a ledger that notes the most logins that it has held. The gateway waits until `count` calls are in. */
async function startPair(count, { clock = fakeClock(), limits = {}, jwt = issuer.jwt } = {}) {
  const ledger = await startServer({ ...on(clock), limits, jwt: [{ ...issuer.jwt, audience: 'ledger' }] }, 'ledger');
  const seen = { logins: 0, peers: new Set() };
  function post(entry) {
    const { caller, peer } = currentCall();
    seen.logins = Math.max(seen.logins, ledger.stats().logins);
    seen.peers.add(peer);
    return [
      entry,
      caller.principals.find((name) => /^(jwt|spiffe):/.test(name)),
      caller.actors.includes(id('gateway')),
    ];
  }
  const ledgerRef = ledger.exportObject({ post }, { actors: [id('gateway')], methods: { post: {} } });
  const stub = (await startClient('gateway', on(clock))).stub(ledgerRef);
  const gateway = await startServer({ ...on(clock), jwt: [jwt] }, 'gateway');
  const allIn = gate();
  let arrived = 0;
  async function forward(entry) {
    if (++arrived === count) allIn.open();
    await allIn.opened;
    return currentCall().asCaller(stub).post(entry);
  }
  return { ledger, gateway, seen, ref: gateway.exportObject({ forward }, { ...DELEGATED, methods: { forward: {} } }) };
}

/** Logs all the users in over one connection to the gateway, and makes a call for each at once. */
async function callAs(names, { gateway, ref }) {
  const edge = await rawClient(gateway, { identity: 'edge' });
  const tokens = await Promise.all(names.map((name) => issuer.token(name)));
  for (const [i, token] of tokens.entries()) edge.send(Kind.LOGIN, i + 2, [{ token, exchange: true }]);
  await take(edge, names.length);
  edge.sendFrame(
    Buffer.concat(names.map((name, i) => edge.callMessage(ref, 'forward', [name], { id: i + 1, login: i + 2 }).bytes)),
  );
  const answers = await take(edge, names.length);
  return answers.sort((a, b) => a.id - b.id).map(({ values }) => values[0]);
}

async function take(peer, count) {
  const received = [];
  while (received.length < count) received.push(await peer.next(), ...peer.unread.splice(0));
  return received;
}

const posted = (names) => names.map((name) => [name, issuer.principal(name), true]);

it(
  '10,000 users pass through one connection at once, each as itself, within the login limit',
  { timeout: 600_000 },
  async () => {
    const names = users(10_000);
    const pair = await startPair(names.length, { limits: { maxLogins: 1000 }, jwt: await startExchange() });
    expect(await callAs(names, pair)).toEqual(posted(names));
    expect([pair.seen.peers.size, pair.seen.logins <= 1000, pair.seen.logins > 1]).toEqual([1, true, true]);
    await expect.poll(() => pair.ledger.stats()).toMatchObject({ ...AT_REST, connections: 1 });
  },
);

it('users with grants take turns at a login table that is too small for them all', async () => {
  const names = users(40);
  const clock = fakeClock();
  const { ref, seen } = await startPair(names.length, { clock, limits: { maxLogins: 4 } });
  const stubs = await Promise.all(names.map((name) => stubOf(name, { ref }, { ...mayDelegate(), ...on(clock) })));
  // The second time, most of their logins have been given up.
  for (let round = 0; round < 2; round++) {
    const answers = await Promise.all(stubs.map((stub, i) => stub.forward(names[i])));
    expect(answers).toEqual(names.map((name) => [name, id(name), true]));
  }
  expect([seen.peers.size, seen.logins]).toEqual([1, 4]);
});

it('large tokens cannot fill the memory of a server, and still all get their turn', async () => {
  const names = users(60);
  const jwt = await startExchange({ claims: { padding: 'x'.repeat(15_000) } });
  const pair = await startPair(1, { limits: { maxBufferedBytes: 200_000 }, jwt });
  for (const name of names) expect(await callAs([name], pair)).toEqual(posted([name]));
  expect(pair.seen.logins).toBe(9);
});

it('a burst of exchanges may take longer than one request may, as long as the issuer answers', async () => {
  const clock = fakeClock();
  const names = users(400);
  // Each request is well within its five seconds, and all of them together are not.
  let turn = Promise.resolve();
  const jwt = await startExchange({ before: () => (turn = turn.then(() => clock.advance(20))) });
  expect(await callAs(names, await startPair(names.length, { clock, jwt }))).toEqual(posted(names));
  expect(clock.elapsed()).toBe(8000);
});

it('a burst of exchanges fails as a whole, and soon, when the issuer hangs', async () => {
  const clock = fakeClock();
  let requests = 0;
  const jwt = await startExchange({ before: () => (requests++, gate().opened) });
  const answers = callAs(users(200), await startPair(200, { clock, jwt }));
  await expect.poll(() => requests).toBe(64);
  await clock.advance(5000);
  expect(new Set((await answers).map(({ reason }) => reason))).toEqual(new Set(['issuer-unavailable']));
  expect(requests).toBe(64);
});

it('a user for whom no login comes free is told so, and the streams that hold them go on', async () => {
  const clock = fakeClock();
  const ledger = await startLedger({ clock, server: { limits: { maxLogins: 1 } } });
  const gateway = await startGateway(ledger, { clock });
  const options = { ...mayDelegate(), ...on(clock) };
  const stream = await follow((await stubOf('alice', gateway, options)).watch());
  const refused = failureOf((await stubOf('bob', gateway, options)).whoami());
  await expect.poll(() => clock.pending()).toContain(5000);
  await clock.advance(5000);
  expect(await refused).toMatchObject({ reason: 'max-logins', cause: { code: 'LIMIT_EXCEEDED' } });
  expect(stream.error).toBeUndefined();
});
