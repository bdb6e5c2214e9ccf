import fc from 'fast-check';
import { ClientMinPrincipal, Confidentiality, currentCall, defineContract, RemoteRef } from 'securecall';
import { expect, it } from 'vitest';
import { z } from 'zod';
import '../../support/seed.js';
import { id, issuer, startClient } from '../../support/world.js';
import { measured, spans } from '../../opentelemetry/sdk.js';
import { bearer, httpCaller, problem, serveHttp } from './caller.js';

const RULES = [
  {},
  { allow: 'anyone' },
  { allow: [id('alice'), issuer.principal('carol')] },
  { allow: ({ claims }) => claims.role === 'teller' },
  { allow: 'anyone', authorize: async (_, amount) => amount < 50 },
  { authorize: (_, amount) => amount % 2 === 0 || Promise.reject(new Error('no database')) },
  { allow: [{ claims: { role: 'teller' } }] },
  { deny: [id('alice')] },
  { require: [new ClientMinPrincipal([id('bob')])] },
  { require: [Confidentiality.YES], allow: [id('bob')] },
];
const NAMES = RULES.map((_, index) => `m${index}`);
const each = (make) => Object.fromEntries(NAMES.map((name, index) => [name, make(index)]));

it('makes the same decision, and writes the same audit events, whichever way a call comes', async () => {
  const contract = defineContract(
    'S',
    each(() => ({ args: [z.int().min(0), z.json().optional()], result: z.json() })),
  );
  const method = (amount, note) =>
    amount === 13 ? Promise.reject(new Error('no')) : [currentCall().caller.principals, note ?? 0];
  const exported = { contract, methods: each((index) => RULES[index]) };
  const { server, ref, audited } = await serveHttp(
    each(() => method),
    exported,
    { auditCalls: true },
  );
  // Without the server's hints, a client leaves every decision to the server.
  const unhinted = () => RemoteRef.fromJSON({ ...ref.toJSON(), methods: { ...each(() => ({})), absent: {} } });
  const tokens = [await issuer.token('carol'), await issuer.token('dave', { claims: { role: 'teller' } })];
  const callers = [];
  for (const { name, token } of [{}, { name: 'alice' }, { name: 'bob' }, ...tokens.map((token) => ({ token }))]) {
    const post = await httpCaller(server, name, token && bearer(token).headers);
    callers.push({ post, client: await startClient(name, { token }) });
  }
  const events = () => audited.splice(0).map((event) => ({ ...event, time: 0, peer: '' }));
  const note = fc.oneof(fc.string(), fc.array(fc.integer()), fc.dictionary(fc.stringMatching(/^[a-z]$/), fc.boolean()));
  const amount = fc.oneof({ arbitrary: fc.integer({ min: -9, max: 99 }), weight: 6 }, fc.constant(13), note);
  const args = fc.oneof({ arbitrary: fc.tuple(amount, note), weight: 4 }, fc.array(amount, { maxLength: 3 }));
  const seen = new Set();

  await fc.assert(
    fc.asyncProperty(
      fc.nat(callers.length - 1),
      fc.constantFrom(...NAMES, 'absent'),
      args,
      async (who, name, given) => {
        const { post, client } = callers[who];
        const stub = client.stub(unhinted());
        const expected = await stub[name](...given).then(
          (result) => ({ result }),
          ({ code, reason, outcome, issues }) => ({ code, reason, outcome, issues }),
        );
        const overWebSocket = events();
        const { body } = await post(`S/${name}`, given);
        seen.add(body.reason);
        // Told of a requirement that it cannot meet, a client reports its own negotiation. The audit has the server's word.
        const [{ code, reason }] = expected.code === 'UNSUPPORTED_CONSTRAINT' ? overWebSocket : [expected];
        if (!code) expect(body).toEqual(expected);
        else expect([body.code, body.outcome, body.issues]).toEqual([code, expected.outcome, expected.issues]);
        if (reason) expect(body.reason).toBe(reason);
        expect(events()).toEqual(overWebSocket.slice(0, 1 + Number(overWebSocket[0]?.decision === 'allowed')));
      },
    ),
  );
  const reasons = [
    'anonymous',
    'not-allowed',
    'not-authorized',
    'authorize-failed',
    'requirement-unmet',
    'validation-failed',
  ];
  expect([...seen]).toEqual(expect.arrayContaining([undefined, 'no-such-method', ...reasons]));
}, 60_000);

it("counts a caller's calls of both kinds against one rate limit", async () => {
  const { ref, post } = await serveHttp({ ping() {} }, {}, { limits: { callsPerSecond: 0.001 } });
  await (await startClient('alice')).stub(ref).ping();
  expect(await post('S/ping')).toMatchObject(problem(429, 'calls-per-second'));
});

it("continues the caller's trace", async () => {
  const { post } = await serveHttp({ ping() {} }, {}, { telemetry: measured().telemetry });
  const traceId = 'ab'.repeat(16);
  await post('S/ping', [], { headers: { traceparent: `00-${traceId}-${'cd'.repeat(8)}-01` } });
  await expect
    .poll(() => spans().map((span) => [span.name, span.spanContext().traceId]))
    .toEqual([['S/ping', traceId]]);
});
