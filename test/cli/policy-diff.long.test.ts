import { describe, expect, it } from 'vitest';
import { compare } from '../../src/cli/diff/compare.js';
import { parsePolicy } from '../../src/policy/parse.js';
import { id } from '../support/world.js';
import { HOSTILE, securecall, UNPRINTABLE, write } from './command.js';

const OLD = `objects:
  Bank:
    allow: [spiffe://dev.test/tellers/*]
    deny: [spiffe://dev.test/tellers/trainee]
    actors: []
    methods:
      audit: { allow: [spiffe://dev.test/auditor] }
version: 1
`;
const NOW = Date.now();
const between = (...files) =>
  compare(...files.map((each) => ({ current: parsePolicy(JSON.stringify({ version: 1, ...each }), 'file') })), NOW);
const forMethod = (...rules) => between(...rules.map((Bank) => ({ objects: { Bank } })));
const NO_CHANGE = { gains: [], losses: [], undecided: [] };

describe('policy diff', () => {
  it('says who gains and who loses which method, with an example, and exits with 1', async () => {
    const changed = OLD.replace(/ +deny.*\n/, '').replace(
      'spiffe://dev.test/auditor]',
      "{ issuer: 'https://login.test', claims: { role: auditor } }]",
    );
    const { code, stdout } = await securecall('policy', 'diff', write('old.yaml', OLD), write('new.yaml', changed));
    expect(stdout.split('\n')).toEqual([
      'Bank.audit',
      '  gains  https://login.test with {"role":"auditor"} (allow)',
      '           such as jwt:https://login.test#someone with {"role":"auditor"}',
      '  loses  spiffe://dev.test/auditor (allow)',
      '',
      'Bank.(others)',
      '  gains  spiffe://dev.test/tellers/trainee (deny)',
      '',
      '2 gains, 1 loss',
      '',
    ]);
    expect(code).toBe(1);
  });

  it('exits with 0 for a file that only tightens, and with 2 for one that cannot be used', async () => {
    const files = [write('none.yaml', 'objects: {}\nversion: 1\n'), write('old.yaml', OLD)];
    const { code, stdout } = await securecall('policy', 'diff', files, '--json');
    const { ok, gains, losses } = JSON.parse(stdout);
    expect([code, ok, gains]).toEqual([0, true, []]);
    expect(losses.filter(({ method }) => method === 'audit').map(({ who }) => who)).toEqual(
      expect.arrayContaining([
        'anonymous',
        'any other certificate',
        'any other token',
        `calls through ${id('auditor')}`,
      ]),
    );
    const bad = await securecall('policy', 'diff', files[0], write('bad.yaml', OLD.replace('deny', 'denny')));
    expect(bad).toMatchObject({ code: 2, stdout: '', text: expect.stringContaining('bad.yaml:4') });
  });

  it('exits with 1 where it cannot tell, and prints the names in a file as text', async () => {
    const objects = { [HOSTILE]: { deny: [`jwt:i#${HOSTILE}`] } };
    const before = write('a.json', JSON.stringify({ version: 1, client: { require: ['Integrity.YES'] } }));
    const after = write('b.json', JSON.stringify({ version: 1, objects }));
    const { code, stdout, text } = await securecall('policy', 'diff', before, after);
    expect([code, text]).toEqual([1, expect.stringMatching(/forged.*client cannot tell.* 0 gains, .*1 undecided/)]);
    expect(stdout).not.toMatch(UNPRINTABLE);
    expect(stdout).not.toMatch(/^error/m);
  });

  it('sees no change in another spelling of the same rules', () => {
    const role = (value) => ({ issuer: 'i', claims: { role: value } });
    const pairs = [
      [{ allow: ['x500:CN=a, O=Dev', id('*'), id('a')] }, { allow: [id('*'), 'X500:/O=Dev/CN=a'] }],
      [{ allow: [role(['a', 'b'])] }, { allow: [role('b'), role('a')] }],
      [{ allow: ['jwt:i#eve'] }, { allow: [{ issuer: 'i', claims: { sub: 'eve' } }] }],
      [{ require: ['Integrity.YES'] }, { require: ['Confidentiality.YES'], prefer: ['Delegation.YES'] }],
    ];
    for (const pair of pairs) expect(forMethod(...pair)).toEqual(NO_CHANGE);
  });

  it.each([
    ['a denied name beside an allowed one', { deny: ['dns:eve'] }, { principals: ['dns:eve', id('a')] }],
    ['an actor that the file no longer limits', { actors: [] }, { actors: [[expect.any(String)]] }],
    ['a longer grant', { require: [{ DelegationRelativeTime: { maxStop: 1 } }] }, { delegation: { notBefore: NOW } }],
    ['a grant with no scope', { require: [{ DelegationScope: { pay: {} } }] }, { delegationScopes: [] }],
    ['a classical key exchange', { require: ['PostQuantum.YES'] }, { confidentiality: true }],
    ['another server', { require: [{ ServerMinPrincipal: ['dns:s'] }] }, { server: ['dns:this-server'] }],
  ])('finds the gain of %s', (_, dropped, example) => {
    const { gains, losses } = forMethod({ allow: [id('a')], ...dropped }, { allow: [id('a')] });
    expect([gains[0], losses]).toMatchObject([{ example }, []]);
  });

  it('finds an actor that is no longer denied, and a subject that only a wider wildcard admits', () => {
    const rules = { allow: [id('a')], actors: ['dns:gateway'] };
    expect(forMethod({ ...rules, deny: ['dns:gateway'] }, rules).gains).toMatchObject([
      { rule: 'deny', who: 'dns:gateway' },
      { rule: 'deny', who: 'calls through dns:gateway' },
    ]);
    expect(forMethod({ allow: ['jwt:https://i/*'] }, { allow: ['jwt:https://i/a#*'] }).gains).toMatchObject([
      { example: { principals: ['jwt:https://i/a#someone/../someone'] } },
    ]);
  });

  it("finds the one tenant, or the one form of a token, that a file's other rules left out", () => {
    const allow = [{ issuer: 'https://m/{tenantid}/v2', claims: { n: { x: 1 } } }];
    const [{ example }] = forMethod({ allow, deny: ['jwt:https://m/t1/*'], actors: [] }, { allow, actors: [] }).gains;
    expect(example.principals).toEqual(['jwt:https://m/t1/v2#someone']);
    const denying = (n) => ({ allow, deny: [{ claims: { n } }] });
    expect(forMethod(denying({ y: 1 }), denying({ x: 1, y: 1 })).gains).toMatchObject([
      { example: { claims: { n: [{ x: 1 }, { y: 1 }] } } },
    ]);
  });

  it("does not guess at a change to a client's permissions, or at two templates that one issuer may fit", () => {
    const delegating = (to) => ({ client: { permissions: [{ delegate: { to } }] } });
    expect(between(delegating(id('a')), delegating(id('a')))).toEqual(NO_CHANGE);
    expect(between(delegating(id('a')), delegating(id('*'))).undecided).toMatchObject([{ subject: 'client' }]);

    const [allow, deny] = ['https://m/{tenantid}/a', 'https://m/b/{tenantid}'].map((issuer) => [
      { issuer, claims: { n: 1 } },
    ]);
    const { undecided } = forMethod({ allow, deny }, { allow });
    expect(undecided).toContainEqual(expect.objectContaining({ message: expect.stringContaining('two templates') }));
  });

  it('does not guess where the answer depends on the day, or on more combinations than it can try', () => {
    const timed = (bound) => ({ allow: 'authenticated', require: [bound] });
    const hourly = timed({ DelegationRelativeTime: { maxStop: 3_600_000 } });
    const byDate = forMethod(timed({ DelegationAbsoluteTime: { maxStop: NOW + 86_400_000 } }), hourly);
    expect(byDate).toMatchObject({
      gains: [],
      undecided: [{ message: expect.stringMatching(/whether it is gained/) }],
    });

    const claims = Object.fromEntries([...'abcdefgh'].map((name) => [name, [1, 2, 3, 4, 5, 6, 7, 8]]));
    const closed = forMethod({ allow: [] }, { allow: [{ claims }], deny: [{ claims: { a: claims.a } }] });
    expect(closed).toMatchObject({ gains: [], undecided: [{ message: expect.stringContaining('too many') }] });
  });
});
