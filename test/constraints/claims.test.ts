import { describe, expect, test } from 'vitest';
import { matchesClaimRule, parseClaimRule } from '../../src/constraints/claims.js';

const matches = (rule, claims) => matchesClaimRule(parseClaimRule(rule, 'claims'), claims);

describe('a claim rule', () => {
  test.each([
    ['every named claim', { team: 'pay', level: 3 }, { team: 'pay', level: 3, more: 1 }, { team: 'pay' }],
    ['any value of a list', { team: ['pay', 'risk'] }, { team: 'risk' }, { team: 'shop' }],
    ['an element of a list claim', { roles: 'teller' }, { roles: ['clerk', 'teller'] }, { roles: [['teller']] }],
    ['a whole word of scope', { scope: 'pay' }, { scope: 'read pay' }, { scope: 'read payroll' }],
    ['a whole word of scp', { scp: ['pay', 'post'] }, { scp: 'post read' }, { scp: 'pay,post' }],
    ['any other text as a whole', { team: 'pay' }, { team: 'pay' }, { team: 'not pay' }],
    ['a nested scope as a whole', { app: { scope: 'pay' } }, { app: { scope: 'pay' } }, { app: { scope: 'no pay' } }],
    ['nested claims', { realm: { roles: 'a' } }, { realm: { roles: ['a'] } }, { 'realm.roles': 'a', realm: null }],
    ['a name with dots as one name', { 'k8s.io': 'a' }, { 'k8s.io': 'a' }, { k8s: { io: 'a' } }],
    ['one object of a list', { in: { a: 1, b: 2 } }, { in: [{}, { a: 1, b: 2 }] }, { in: [{ a: 1 }, { b: 2 }] }],
    ['the type of a value', { verified: true }, { verified: true }, { verified: 'true' }],
    ['false, and not absence', { guest: false }, { guest: false }, {}],
    ['a star as itself', { repo: 'acme/*' }, { repo: 'acme/*' }, { repo: 'acme/shop' }],
    ['own properties only', { team: 'pay' }, { team: 'pay' }, Object.create({ team: 'pay' })],
    ['no property of a text', { name: { length: 3 } }, { name: { length: 3 } }, { name: 'bob' }],
    ['__proto__ as a name', JSON.parse('{"__proto__":{"a":1}}'), JSON.parse('{"__proto__":{"a":1}}'), { a: 1 }],
  ])('matches %s', (_, rule, fitting, other) => {
    expect(matches(rule, fitting)).toBe(true);
    expect(matches(rule, other)).toBe(false);
  });

  const endless: Record<string, unknown> = {};
  endless.again = endless;

  test.each([
    [undefined, 'at least one claim'],
    [{}, 'at least one claim'],
    [['scope'], 'at least one claim'],
    [new Map([['team', 'pay']]), 'at least one claim'],
    [{ realm: {} }, 'claims["realm"] must be a plain object'],
    [{ team: [] }, 'empty list'],
    [{ team: undefined }, 'claims["team"] must be'],
    [{ team: null }, 'must be'],
    [{ team: '' }, 'must be'],
    [{ team: /pay/ }, 'must be'],
    [{ team: new Array(1) }, 'must be'],
    [{ team: [{ name: 'pay' }] }, 'must be'],
    [{ id: NaN }, 'must be'],
    [{ id: 2 ** 53 }, 'must be'],
    [{ scope: 'read pay' }, 'one scope'],
    [endless, 'nests more than 8 deep'],
  ])('is refused if it is %o', (rule, message) => {
    expect(() => parseClaimRule(rule, 'claims')).toThrow(
      expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(message) }),
    );
  });

  test('does not follow later changes to what was given', () => {
    const given = { team: ['pay'] };
    const rule = parseClaimRule(given, 'claims');
    given.team.push('shop');
    expect(matchesClaimRule(rule, { team: 'shop' })).toBe(false);
  });
});
