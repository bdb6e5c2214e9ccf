import { assertServerPromise } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { thrownBy } from '../negotiation/fixtures.js';
import { policyWith } from '../policy/files.js';
import { id } from '../support/world.js';

const state = (exported, holds, options = {}) =>
  assertServerPromise('it holds', { exported: { name: 'Bank', ...exported }, runs: 50, ...options }, holds);
const breachOf = (...args) => thrownBy(() => state(...args)).counterexample;
const issuer = 'https://login.test/{tenantid}';

describe('a promise about rules on claims and deny', () => {
  it('tries each value that a rule accepts, unasked', () => {
    const exported = (role) => ({ methods: { pay: { allow: [{ issuer, claims: { role } }] } } });
    const isStaff = ({ caller }) => [caller.claims.role].flat().some((role) => role !== 'guest');
    expect(breachOf(exported(['teller', 'admin', 'guest']), isStaff).caller).toMatchObject({
      principals: ['jwt:https://login.test/some-tenant#someone'],
      claims: { role: 'guest' },
    });
    state(exported(['teller', 'admin']), isStaff);
  });

  it("finds the token that meets the code's rule and the file's at once", async () => {
    const { policy } = await policyWith({ Bank: { allow: [{ claims: { scope: 'b', realm: { tier: 1 } } }] } });
    const exported = { allow: [{ issuer, claims: { scope: 'a', realm: { roles: 'x' } } }], methods: { pay: {} } };
    expect(breachOf(exported, () => false, { policy }).caller.claims).toMatchObject({
      scope: 'a b',
      realm: { roles: 'x', tier: 1 },
    });
  });

  it('finds the method that lacks the deny of another', () => {
    const deny = [id('eve'), { claims: { suspended: true } }];
    const rules = { allow: [id('*'), { claims: { scope: 'a' } }], actors: [id('*')] };
    const promises = [
      ({ caller }) => !caller.principals.includes(id('eve')),
      ({ caller }) => !caller.actors.includes(id('eve')),
      ({ caller }) => !caller.claims.suspended,
    ];
    for (const holds of promises) {
      expect(breachOf({ ...rules, methods: { pay: { deny }, refund: {} } }, holds).method).toBe('refund');
      state({ ...rules, deny, methods: { pay: {}, refund: {} } }, holds);
    }
  });
});
