import fc from 'fast-check';
import {
  ClientMinPrincipal,
  ConnectionRelativeTime,
  ConstraintAlternatives,
  DelegationRelativeTime,
  Integrity,
  parseConstraint,
  RemoteError,
} from 'securecall/negotiation';
import { arbitraries } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { ALICE, BANK, thrownBy } from '../negotiation/fixtures.js';

const roundTrip = (constraint) => parseConstraint(JSON.parse(JSON.stringify(constraint)));

describe('a constraint', () => {
  it('has the documented JSON form', () => {
    const choice = new ConstraintAlternatives([new ClientMinPrincipal([ALICE]), new ClientMinPrincipal([BANK])]);
    const list = [Integrity.NO, new ConnectionRelativeTime(2000), new DelegationRelativeTime({ maxStop: 5 }), choice];
    expect(JSON.parse(JSON.stringify(list))).toEqual([
      'Integrity.NO',
      { ConnectionRelativeTime: 2000 },
      { DelegationRelativeTime: { maxStop: 5 } },
      { ConstraintAlternatives: [{ ClientMinPrincipal: [ALICE] }, { ClientMinPrincipal: [BANK] }] },
    ]);
    expect(parseConstraint('Integrity.NO')).toBe(Integrity.NO);
  });

  it('survives JSON', () => {
    fc.assert(fc.property(arbitraries.constraint(), (each) => void expect(roundTrip(each)).toStrictEqual(each)));
  });

  it('cannot be changed, even through what it was made from', () => {
    const principals = [ALICE];
    const constraint = new ClientMinPrincipal(principals);
    principals.push(BANK);
    expect(constraint.value).toEqual([ALICE]);
    expect(() => constraint.toJSON().ClientMinPrincipal.push(BANK)).toThrow(TypeError);
    expect(() => (constraint.value = [])).toThrow(TypeError);
    expect(() => (Integrity.YES = Integrity.NO)).toThrow(TypeError);
  });
});

describe('parseConstraint', () => {
  it.each([
    ['Integrety.YES', 'did you mean "Integrity.YES"'],
    ['Integrity', 'write "Integrity.YES" or "Integrity.NO"'],
    [{ Integrity: true }, 'write "Integrity.YES" or "Integrity.NO"'],
    ['ClientMinPrincipal', 'needs a value'],
    [{ ClientMinPrincipals: [ALICE] }, 'did you mean "ClientMinPrincipal"'],
    [{ ClientMinPrincipal: [ALICE], ServerMinPrincipal: [BANK] }, 'one key'],
    [{ ClientMinPrincipal: ALICE }, 'takes a list'],
    [{ ClientMinPrincipal: [] }, 'takes a list'],
    [{ ClientMinPrincipal: Array(257).fill(ALICE) }, '1 to 256'],
    [{ ClientMinPrincipal: [ALICE.padEnd(2049, 'e')] }, 'over 2048 characters'],
    [{ ClientMaxPrincipal: ['spiffe://dev.test/*'] }, 'exact principals, not patterns'],
    [{ ClientMaxPrincipalType: ['x509'] }, 'did you mean "x500"'],
    [{ DelegationRelativeTime: { maxstop: 1 } }, 'did you mean "maxStop"'],
    [{ DelegationRelativeTime: { minStop: 2, maxStop: 1 } }, 'minStop must not be after maxStop'],
    [{ DelegationAbsoluteTime: { maxStop: null } }, 'finite number'],
    [{ DelegationAbsoluteTime: new Date(0) }, 'plain bounds'],
    [{ ConnectionRelativeTime: -1 }, '0 or more'],
    [{ ConnectionAbsoluteTime: Infinity }, 'finite number'],
    [{ ConstraintAlternatives: ['Integrity.YES', 'Delegation.YES'] }, 'one type only'],
    [{ ConstraintAlternatives: Array(65).fill('Integrity.YES') }, '1 to 64'],
    [{ ConstraintAlternatives: [new ConstraintAlternatives([Integrity.YES])] }, 'cannot be nested'],
  ])('says what is wrong with bad input (%#)', (json, problem) => {
    const error = thrownBy(() => parseConstraint(json));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(problem) });
  });

  it('refuses alternatives that contain themselves', () => {
    const loop = { ConstraintAlternatives: [] };
    loop.ConstraintAlternatives.push(loop);
    expect(() => parseConstraint(loop)).toThrow('cannot be nested');
  });

  it('gives a constraint that survives JSON, or a short typed error, whatever a peer sends', () => {
    const type = arbitraries.constraint().map((constraint) => constraint.type);
    const key = fc.oneof(type, fc.constantFrom('__proto__', 'constructor', 'toJSON', 'minStart', 'maxStop'));
    const piece = fc.oneof(fc.constantFrom(...'=,+/\\"#* ', 'CN=', '/O=', '#0c0141', '\\c3', '\n'), fc.string());
    const principal = fc
      .tuple(fc.constantFrom('x500:', 'x500:CN=', 'dns:', 'jwt:i#', 'spiffe://', 'uri:a:', 'email:'), fc.array(piece))
      .map(([prefix, pieces]) => prefix + pieces.join(''));
    const anything = fc.anything({
      key,
      maxDepth: 3,
      withBigInt: true,
      withDate: true,
      withMap: true,
      withNullPrototype: true,
      withSparseArray: true,
      withTypedArray: true,
    });
    const value = fc.oneof(anything, fc.array(principal, { maxLength: 2 }), fc.dictionary(key, fc.double()));
    const input = fc.oneof(
      anything,
      fc.tuple(key, value).map((entry) => Object.fromEntries([entry])),
      principal.map((text) => ({ ServerMinPrincipal: [text] })),
    );
    const before = Object.getOwnPropertyNames(Object.prototype);
    const property = fc.property(input, (json) => {
      let constraint;
      try {
        constraint = parseConstraint(json);
      } catch (error) {
        expect(error).toBeInstanceOf(RemoteError);
        expect(error.message).toMatch(/^\P{Cc}{1,3000}$/u);
        return;
      }
      expect(roundTrip(constraint)).toStrictEqual(constraint);
    });
    fc.assert(property, { numRuns: 10 * fc.readConfigureGlobal().numRuns });
    expect(Object.getOwnPropertyNames(Object.prototype)).toEqual(before);
  });
});
