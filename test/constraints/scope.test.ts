import { ConstraintAlternatives, DelegationScope, negotiate, parseConstraint } from 'securecall/negotiation';
import { describe, expect, it } from 'vitest';
import { ALICE, BANK, thrownBy } from '../negotiation/fixtures.js';

const DELEGATING = ['ClientAuthentication.YES', 'Delegation.YES'];
const alice = { client: [ALICE], server: [BANK], integrity: true, confidentiality: true };
const open = { ...alice, delegation: { notBefore: 0, notAfter: 1000 } };
const unscoped = { ...open, delegationScopes: [] };
const scope = new DelegationScope({ post: { '0.amount': { min: 1, max: 100 } }, balance: {} });
const on = (condition) => ({ post: { 0: condition } });

describe('a DelegationScope', () => {
  it('has one JSON form however it is written, bigints included', () => {
    const one = new DelegationScope({ b: { 1: { oneOf: ['y', 'x', 'y'] }, '0.n': { min: -0, max: 5 } }, a: {} });
    expect(JSON.stringify(one)).toBe(
      '{"DelegationScope":{"a":{},"b":{"1":{"oneOf":["x","y"]},"0.n":{"max":5,"min":0}}}}',
    );
    const large = new DelegationScope(on({ max: 2n ** 64n }));
    expect(large.toJSON()).toEqual({ DelegationScope: on({ max: { bigint: '18446744073709551616' } }) });
    expect(parseConstraint(JSON.parse(JSON.stringify(large)))).toStrictEqual(large);
  });

  it('cannot be changed at any depth, even through what it was made from', () => {
    const given = on({ oneOf: [1] });
    const { value } = new DelegationScope(given);
    given.post[0].oneOf.push(2);
    expect(value).toEqual(on({ oneOf: [1] }));
    expect([value, value.post, value.post[0], value.post[0].oneOf].every(Object.isFrozen)).toBe(true);
  });

  it.each([
    [{}, 'must list a method'],
    [['post'], 'plain object'],
    [{ post: undefined }, 'plain object'],
    [{ post: new Map([['0', { max: 1 }]]) }, 'plain object'],
    [{ post: Object.create({ 0: { max: 1 } }) }, 'plain object'],
    [{ post: { amount: { max: 1 } } }, 'start with the index'],
    [{ post: { '0..a': { max: 1 } } }, 'is no path'],
    [on('alice'), 'needs a condition'],
    [on({}), 'needs a condition'],
    [on({ maks: 1 }), 'did you mean "max"'],
    [on({ min: 1, max: undefined }), 'max must be a finite number'],
    [on({ equals: undefined }), 'equals takes strings'],
    [on({ equals: { id: 1 } }), 'equals takes strings'],
    [on({ max: '100' }), 'finite number'],
    [on({ max: NaN }), 'finite number'],
    [on({ max: { bigint: '0x10' } }), 'finite number'],
    [on({ min: 2, max: 1 }), 'not be above'],
    [on({ min: 1, max: 2n }), 'of one type'],
    [on({ oneOf: [] }), '1 to 256'],
    [on({ prefix: '' }), 'not empty'],
    [on({ equals: 'x'.repeat(8192) }), 'at most 8192 characters'],
    [Object.fromEntries(Array.from({ length: 257 }, (_, index) => [`m${index}`, {}])), 'at most 256 entries'],
  ])('refuses what might allow more than was meant (%#)', (given, text) => {
    expect(thrownBy(() => new DelegationScope(given))).toMatchObject({
      code: 'INVALID_ARGUMENT',
      message: expect.stringContaining(text),
    });
  });

  it('lies dormant until delegation is required, and binds every offer that delegates all the same', () => {
    const context = negotiate({ require: [scope], endpoints: [[alice, open, unscoped]] });
    expect(context.attempts.map(({ offer }) => offer)).toEqual([alice, open]);
    expect(context.explain().replace(/\s+/g, ' ')).toContain(
      'also require ClientAuthentication.YES and Delegation.YES',
    );
    expect(negotiate({ require: [...DELEGATING, scope], endpoints: [[open]] }).dormant).toEqual([]);
  });

  it('is met by a signed grant that has it, or one of its alternatives, in any spelling', () => {
    const signed = { ...open, delegationScopes: [{ post: { '0.amount': { min: 1, max: 100 } }, balance: {} }] };
    const other = new DelegationScope({ balance: {} });
    const attempt = (constraint) => negotiate({ require: [...DELEGATING, constraint], endpoints: [[signed]] });
    expect(attempt(new ConstraintAlternatives([other, scope])).attempts).toHaveLength(1);
    expect(thrownBy(() => attempt(other)).code).toBe('UNSUPPORTED_CONSTRAINT');
  });
});

it('counts PostQuantum and DelegationScope as one preference type each', () => {
  const hybrid = { ...open, postQuantum: true };
  const prefer = ['PostQuantum.YES', scope, new DelegationScope({ balance: {} })];
  const context = negotiate({ require: DELEGATING, prefer, endpoints: [[unscoped, open, hybrid]] });
  expect(context.attempts.map(({ offer }) => offer)).toEqual([hybrid, open, unscoped]);
  expect([context.getMinPreferenceTypes(), context.getMaxPreferenceTypes()]).toEqual([0, 2]);
});
