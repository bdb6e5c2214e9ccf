import { inspect } from 'node:util';
import { AuthenticationPermission, ClientAuthentication, Delegation, negotiate } from 'securecall/negotiation';
import { describe, expect, it } from 'vitest';
import { constraintSet } from '../../src/constraints/sourced.js';
import { compareMerit } from '../../src/negotiation/ranking.js';
import { A, ALICE, BANK, C, D, MINUTE, ranking, SUBJECT, thrownBy } from './fixtures.js';

const { connect, delegate } = AuthenticationPermission;
const AUTH = ClientAuthentication.YES;
const BOTH = [AUTH, Delegation.YES];
const from = (source, ...require) => constraintSet({ require }, source).require;
const run = (options) => negotiate({ endpoints: [[A, C, D]], now: 0, ...options });
const two = [
  [A, C, D],
  [A, C],
];

describe('the worked examples', () => {
  const names = [{ ClientMinPrincipal: [SUBJECT] }, { ClientMinPrincipal: [ALICE] }];
  it.each([
    ['preferences that build on each other count', { prefer: BOTH }, 'D 2, C 1, A 0', 0, 2],
    ['a preference without its dependency does not', { prefer: [Delegation.YES] }, 'A 0, C 0, D 0', 0, 0],
    ['a requirement supplies the dependency', { require: [AUTH], prefer: [Delegation.YES] }, 'D 1, C 0', 0, 1],
    ['two of a type count as one type', { require: [AUTH], prefer: names, endpoints: [[C]] }, 'C 1', 1, 1],
    ['ranked endpoints give the best max', { prefer: BOTH, endpoints: two }, 'D 2, C 1, C 1, A 0, A 0', 0, 2],
    ['a balancer lowers max', { prefer: BOTH, endpoints: two, order: 'any' }, 'D 2, C 1, C 1, A 0, A 0', 0, 1],
    ['a dormant requirement admits the anonymous', { require: [Delegation.YES], endpoints: [[A, C]] }, 'A 0', 0, 0],
  ])('%s', (_, options, attempts, min, max) => {
    const context = run(options);
    expect([ranking(context), context.getMinPreferenceTypes(), context.getMaxPreferenceTypes()]).toEqual([
      attempts,
      min,
      max,
    ]);
  });
});

describe('ranking', () => {
  const plain = { ...C, label: 'plain', confidentiality: false };

  it('hands back the very offers that were passed in, with their endpoints', () => {
    const [first] = run({ require: [AUTH], endpoints: [[A], [C]] }).attempts;
    expect(first.offer).toBe(C);
    expect(first.endpoint).toBe(1);
  });

  it('puts the preference listed earlier first, and gives a repeated one no more weight', () => {
    const endpoints = [[A, plain]];
    expect(ranking(run({ endpoints, prefer: [AUTH, 'Confidentiality.YES'] }))).toBe('plain 1, A 1');
    expect(ranking(run({ endpoints, prefer: ['Confidentiality.YES', AUTH, AUTH] }))).toBe('A 1, plain 1');
  });

  it('puts encrypted before plain, then no delegation before delegation', () => {
    expect(ranking(run({ endpoints: [[plain, D, C]] }))).toBe('C 0, D 0, plain 0');
  });

  it('holds attempts equal that differ only in their endpoint', () => {
    const [best, second, third] = run({ prefer: BOTH, endpoints: two }).attempts;
    expect(compareMerit(best, second)).toBeLessThan(0);
    expect(compareMerit(second, third)).toBe(0);
  });

  it('counts a preference whose dependencies are partly required and partly preferred', () => {
    const prefer = [AUTH, { DelegationRelativeTime: { maxStop: MINUTE } }];
    expect(ranking(run({ require: [Delegation.YES], prefer }))).toBe('D 2, A 0');
    const scoped = [AUTH, { DelegationScope: { post: {} } }];
    expect(ranking(run({ require: [Delegation.YES], prefer: scoped }))).toBe('D 2, A 0');
    expect(ranking(run({ require: [Delegation.YES], prefer: prefer.slice(1) }))).toBe('A 0, D 0');
  });

  it("counts a server's name on hope until the handshake tells", () => {
    const options = { require: ['ServerAuthentication.YES'], prefer: [{ ServerMinPrincipal: ['dns:other.example'] }] };
    expect(ranking(run({ ...options, endpoints: [[A, { ...C, server: 'any' }]] }))).toBe('C 1, A 0');
  });
});

describe('permissions', () => {
  const allowed = (permissions, offers = [A, C, D]) => ranking(run({ permissions, endpoints: [offers] }));

  it('permit any authentication and no delegation when none is listed', () => {
    expect(allowed([])).toBe('A 0, C 0');
  });

  it('limit as whom and to whom the client authenticates', () => {
    expect(allowed([connect({ as: 'x500:cn=alice, o=Dev', to: 'spiffe://dev.test/*' })])).toBe('A 0, C 0');
    expect(allowed([connect({ as: 'spiffe://dev.test/bob' })])).toBe('A 0');
    expect(allowed([connect({ to: ['dns:other.example'] })])).toBe('A 0');
  });

  it('permit delegation only to the server named, and only where connecting is permitted', () => {
    expect(allowed([delegate({ to: BANK })])).toBe('A 0, C 0, D 0');
    expect(allowed([delegate({ to: 'dns:other.example' })])).toBe('A 0, C 0');
    expect(allowed([delegate({ to: BANK }), connect({ to: 'dns:other.example' })])).toBe('A 0');
  });

  it('hope for a server that is not yet named, but never for an unauthenticated one', () => {
    const permissions = [connect({ to: BANK })];
    expect(allowed(permissions, [A, { ...C, server: 'any' }])).toBe('A 0, C 0');
    expect(allowed(permissions, [A, { ...C, server: [] }])).toBe('A 0');
  });

  it('show their scope, with defaults, and cannot be changed', () => {
    const to = [BANK];
    const permission = delegate({ to, methods: ['balance'] });
    to.push(ALICE);
    expect({ ...permission }).toEqual({
      action: 'delegate',
      to: [BANK],
      methods: ['balance'],
      hops: 0,
      lifetimeMs: undefined,
    });
    expect(() => (permission.hops = 3)).toThrow(TypeError);
  });

  it.each([
    [() => delegate({}), 'needs "to"'],
    [() => delegate({ to: [] }), 'at least one'],
    [() => delegate({ to: BANK, hops: -1 }), 'hops'],
    [() => delegate({ to: BANK, hops: 8 }), 'from 0 to 7'],
    [() => delegate({ to: BANK, lifetimeMs: Infinity }), 'lifetimeMs'],
    [() => delegate({ to: BANK, servers: ['bank'] }), 'servers: bad principal'],
    [() => connect({ too: BANK }), 'did you mean "to"'],
    [() => connect({ hops: 1 }), 'unknown option "hops"'],
    [() => connect({ to: null }), 'to must be'],
  ])('refuse bad options (%#)', (make, problem) => {
    expect(thrownBy(make)).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(problem) });
  });
});

describe('a refusal', () => {
  const refusalOf = (options) => thrownBy(() => run(options));

  it('names the requirements that clash and their sources, and no bystander', () => {
    const require = [...from('the stub', 'Confidentiality.YES'), ...from('Bank', 'Integrity.YES')];
    const error = refusalOf({ require: [...require, ...from('the client', 'Confidentiality.NO')] });
    expect(error).toMatchObject({ code: 'UNSUPPORTED_CONSTRAINT', outcome: 'not-run', reason: 'requirements-clash' });
    expect(error.message).toBe(
      'requirements clash: Confidentiality.NO (from the client) together with Confidentiality.YES (from the stub); ' +
        'drop one of them',
    );
  });

  it('says what to do when no offer meets a requirement', () => {
    const error = refusalOf({ require: from('Bank.balance', AUTH), endpoints: [[A]] });
    expect(error.reason).toBe('requirement-unmet');
    expect(error.message).toContain('ClientAuthentication.YES (from Bank.balance); give the client an identity');
    expect(refusalOf({ require: BOTH, endpoints: [[A, C]] }).message).toContain('AuthenticationPermission.delegate');
  });

  it('shows only the side of the offers that the requirement is about', () => {
    expect(refusalOf({ require: from('Bank', { ServerMinPrincipal: ['dns:a.test'] }) }).message).toBe(
      `no offer meets ServerMinPrincipal("dns:a.test") (from Bank); on offer: to ${BANK}`,
    );
  });

  it('names the permission that is missing', () => {
    const error = refusalOf({ require: BOTH, permissions: [] });
    expect(error.reason).toBe('not-permitted');
    expect(error.message).toContain(`no AuthenticationPermission.delegate permits ${ALICE} (+1) to delegate`);
  });

  it("gives the transport's reason for an offer that it withheld", () => {
    const endpoints = [[A, { ...C, withheld: 'a peer named this host' }]];
    expect(refusalOf({ require: [AUTH], endpoints }).message).toContain('a peer named this host');
    expect(run({ endpoints }).explain()).toContain('ruled out: a peer named this host');
  });

  it('names two time requirements that each could be met, but not together', () => {
    const short = from('short', { DelegationRelativeTime: { maxStop: MINUTE } });
    const long = from('long', { DelegationAbsoluteTime: { minStop: 2 * MINUTE } });
    expect([short, long].map((one) => ranking(run({ require: [...BOTH, ...one] })))).toEqual(['D 0', 'D 0']);
    expect(refusalOf({ require: [...BOTH, ...short, ...long] }).message).toMatch(/from short.*from long/);
  });

  it('comes when there is no offer at all', () => {
    expect(refusalOf({ endpoints: [[]] })).toMatchObject({ code: 'UNSUPPORTED_CONSTRAINT', reason: 'no-offer' });
  });

  it('stays short among 20,000 constraints', () => {
    const many = Array.from({ length: 20_000 }, (_, at) => ({ ClientMaxPrincipal: [SUBJECT, ALICE, `dns:h${at}`] }));
    expect(run({ require: [AUTH, ...many], prefer: many }).attempts[0].preferences).toHaveLength(20_000);
    expect(refusalOf({ require: [AUTH, ...many, { ClientMinPrincipal: [BANK] }] }).message.length).toBeLessThan(700);
  });
});

describe('explain()', () => {
  it('shows every offer, the order, min, max and dormant requirements', () => {
    const require = from('Bank', { ClientMinPrincipal: [ALICE] });
    const context = run({ require, prefer: BOTH, permissions: [] });
    expect(context.explain().split('\n')).toEqual([
      `Require  ClientMinPrincipal("${ALICE}") (from Bank)`,
      'Prefer   ClientAuthentication.YES (from the caller)',
      'Prefer   Delegation.YES (from the caller)',
      `Dormant  ClientMinPrincipal("${ALICE}") (from Bank) can be`,
      '           sidestepped; also require ClientAuthentication.YES',
      `Names    ${ALICE} is also ${SUBJECT}`,
      '',
      'Attempt  Endpoint  Types  Offer',
      '1        0         1      C',
      `                          as ${ALICE} (+1)`,
      `                          to ${BANK}, encrypted`,
      '                          meets ClientAuthentication.YES',
      '2        0         0      A',
      '                          as anonymous',
      `                          to ${BANK}, encrypted`,
      '-        0         -      D',
      `                          as ${ALICE} (+1)`,
      `                          to ${BANK}, encrypted, delegating`,
      '                          ruled out: no AuthenticationPermission.delegate',
      `                            permits ${ALICE} (+1) to delegate to`,
      `                            ${BANK}`,
      '',
      'Preference types: min 0, max 1 (order: ranked)',
    ]);
    expect(context.dormant).toEqual(require);
  });

  it("lets no peer's text forge a line or steer a terminal", () => {
    const textOf = (text) => {
      const offer = { ...C, label: text, client: [`jwt:i#${text}`], server: [`jwt:i#${text}`] };
      const require = from(text, { ClientMinPrincipal: [`jwt:i#${text}`] });
      return run({ require, endpoints: [[offer, C, { ...offer, withheld: text }]] }).explain();
    };
    const forged = textOf('x\n\x1b[2J\u202e');
    const unindented = (text) => text.split('\n').filter((line) => !line.startsWith(' '));
    expect(unindented(forged)).toHaveLength(unindented(textOf('x')).length);
    expect(forged.replaceAll('\n', '')).not.toMatch(/[\p{Cc}\p{Cf}]/u);
  });

  it("keeps an offer's private fields out of JSON and console.log", () => {
    const context = run({ require: [AUTH], endpoints: [[A, D].map((offer) => ({ ...offer, token: 's3cret' }))] });
    expect(context.toJSON()).toMatchObject({ attempts: [{ offer: D }], rejected: [{ offer: A }] });
    expect(JSON.stringify(context) + inspect(context, { depth: 9 })).not.toContain('s3cret');
  });
});

describe('bad input to negotiate', () => {
  it.each([
    [{ requires: [] }, 'did you mean "require"'],
    [{ require: AUTH }, 'require must be a list'],
    [{ prefer: [AUTH, 'Integrity.yes'] }, 'prefer[1]: unknown constraint'],
    [{ endpoints: [A] }, 'list of lists'],
    [{ endpoints: [[{ ...A, integrity: 'no' }]] }, 'list of lists of offers'],
    [{ endpoints: [[{ ...A, server: BANK }]] }, 'list of lists of offers'],
    [{ order: 'random' }, 'order must be'],
    [{ permissions: [{ action: 'connect' }] }, 'list of AuthenticationPermission'],
    [{ now: NaN }, 'now must be'],
    [{ now: undefined, require: [{ DelegationRelativeTime: {} }] }, 'now must be'],
  ])('is refused: %j', (options, problem) => {
    const error = thrownBy(() => run(options));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(problem) });
  });
});
