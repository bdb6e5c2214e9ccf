// What release 0.2 added works between it and today's code: contracts, services, scoped grants and claim rules.
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { policyWith } from '../policy/files.js';
import { describeWithRelease, pairingsWith, version } from '../support/release.js';
import { failureOf, id, issuer } from '../support/world.js';

class Overdrawn extends Error {}

function contractsOf({ defineContract, callbackOf, streamOf }) {
  const Account = defineContract('Account', { owner: { result: z.object({ name: z.string() }) } });
  const Bank = defineContract('Bank', {
    pay: { args: [z.bigint().positive()], result: z.object({ id: z.string() }), errors: { Overdrawn } },
    open: { args: [z.string()], result: Account },
    count: { args: [z.number()], stream: z.number() },
    sum: { args: [streamOf(z.number())], result: z.number() },
    ask: { args: [callbackOf({ args: [z.number()], result: z.string() })], result: z.string() },
    whoami: { result: z.array(z.string()), idempotent: true },
  });
  return { Account, Bank };
}

function bankOf({ byReference, currentCall }, { Account }) {
  return {
    pay(amount) {
      if (amount === 13n) throw new Error('a secret of the database');
      if (amount > 100n) throw Object.assign(new Overdrawn('too much'), { short: amount - 100n });
      return { id: `paid ${amount}`, internal: 'unlisted' };
    },
    open: (name) => byReference({ owner: () => ({ name, pin: 1234 }) }, { contract: Account }),
    async *count(to) {
      for (let n = 1; n <= to; n++) yield n;
    },
    async sum(numbers) {
      let sum = 0;
      for await (const n of numbers) sum += n;
      return sum;
    },
    ask: (callback) => callback(7),
    whoami: () => [...currentCall().caller.principals],
  };
}

describeWithRelease('a service', () => {
  describe.each(pairingsWith('0.2'))('of a $server server, for a $client client,', (pairing) => {
    async function serve(rules = {}, optionsFor = async () => ({})) {
      const [near, far] = [await version(pairing.client), await version(pairing.server)];
      const server = await far.startServer(await optionsFor(far.library));
      const contracts = contractsOf(far.library);
      server.exportObject(bankOf(far.library, contracts), { contract: contracts.Bank, service: true, ...rules });
      return async (name, options = {}) =>
        (await near.startClient(name, options)).service(server.endpoints[0], contractsOf(near.library).Bank);
    }

    it('holds arguments, results and errors to its contract', async () => {
      const bank = await (await serve())('alice');
      expect(await bank.pay(5n)).toEqual({ id: 'paid 5' });
      expect(await failureOf(bank.pay(-1n))).toMatchObject({ reason: 'validation-failed', issues: [{ path: [0] }] });
      const listed = await failureOf(bank.pay(101n));
      expect([listed instanceof Overdrawn, listed.short]).toEqual([true, 1n]);
      const hidden = await failureOf(bank.pay(13n));
      expect([hidden.code, hidden.outcome, hidden.message.includes('secret')]).toEqual(['INTERNAL', 'ran', false]);
    });

    it('carries the streams, callbacks and objects that its contract declares', async () => {
      const bank = await (await serve())('alice');
      expect(await bank.sum(await bank.count(100))).toBe(5050);
      expect(await bank.ask((n) => `got ${n}`)).toBe('got 7');
      expect(await (await bank.open('alice')).owner()).toEqual({ name: 'alice' });
    });

    it.each(['code', 'a policy file'])('applies claim rules and deny that stand in %s', async (where) => {
      const rules = {
        allow: [id('alice'), id('eve'), { issuer: issuer.issuer, claims: { scope: 'pay' } }],
        deny: [id('eve'), { issuer: issuer.issuer, claims: { suspended: true } }],
      };
      const withPolicy = async ({ loadPolicy }) => ({ policy: (await policyWith({ Bank: rules }, loadPolicy)).policy });
      const bankAs = await (where === 'code' ? serve(rules) : serve({}, withPolicy));
      const verdict = async (name, claims = undefined) => {
        const bank = await bankAs(name, claims && { token: await issuer.token('bob', { claims }) });
        return bank.whoami().then(
          () => 'admitted',
          ({ reason }) => reason,
        );
      };
      expect([await verdict('alice'), await verdict('eve')]).toEqual(['admitted', 'denied']);
      expect(await verdict(undefined, { scope: 'read pay' })).toBe('admitted');
      expect(await verdict(undefined, { scope: 'read' })).toBe('not-allowed');
      expect(await verdict(undefined, { scope: 'pay', suspended: true })).toBe('denied');
    });
  });
});

describeWithRelease('a scoped grant', () => {
  it.each([
    ['0.2', 'current', 'current'],
    ['current', '0.2', 'current'],
    ['current', 'current', '0.2'],
    ['0.2', '0.2', 'current'],
  ])('of a %s caller limits a %s gateway at a %s ledger', async (...versions) => {
    const [first, middle, last] = await Promise.all(versions.map(version));
    const books = { actors: [id('gateway')], methods: { post: {} } };
    const ledgerRef = (await last.startServer({}, 'ledger')).exportObject({ post: () => 'posted' }, books);
    const ledger = (await middle.startClient('gateway')).stub(middle.refFrom(ledgerRef));
    const forward = (amount) => middle.library.currentCall().asCaller(ledger).post(amount);
    const front = { require: ['Delegation.YES'], methods: { forward: {} } };
    const ref = (await middle.startServer({}, 'gateway')).exportObject({ forward }, front);
    const permissions = [first.library.AuthenticationPermission.delegate({ to: id('gateway') })];
    const require = [{ DelegationScope: { post: { 0: { max: 100 } } } }];
    const gateway = (await first.startClient('alice', { permissions, require })).stub(first.refFrom(ref));
    expect(await gateway.forward(100)).toBe('posted');
    expect((await failureOf(gateway.forward(101))).reason).toBe('grant-out-of-scope');
  });
});
