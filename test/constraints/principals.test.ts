import { execFileSync } from 'node:child_process';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import fc from 'fast-check';
import { describe, expect, it, onTestFinished } from 'vitest';
import { parseDistinguishedName, x500Principal } from '../../src/constraints/distinguished-name.js';
import { jwtPrincipal, normalizePrincipal, principalMatcher } from '../../src/constraints/principal.js';
import { describeWith, works } from '../support/programs.js';
import { thrownBy } from '../negotiation/fixtures.js';

const normalize = (text) => normalizePrincipal(text, 'allow');
const matches = (pattern, principal) => principalMatcher([pattern], 'allow')([principal]);
const [CN, O] = ['2.5.4.3', '2.5.4.10'];

describe('a distinguished name', () => {
  it.each([
    ['CN=alice, O=Dev', 'CN=alice,O=Dev'],
    [' cn = alice , o = Dev ', 'CN=alice,O=Dev'],
    ['commonName=alice; OID.2.5.4.10=Dev', 'CN=alice,O=Dev'],
    ['/O=Dev/CN=alice', 'CN=alice,O=Dev'],
    ['O=Dev, CN=alice', 'O=Dev,CN=alice'],
    ['CN=a, O="Dev, Inc"', 'CN=a,O=Dev\\, Inc'],
    ['/O=Dev, Inc/CN=a\\/b', 'CN=a/b,O=Dev\\, Inc'],
    ['CN="say ""hi"""', 'CN=say \\"hi\\"'],
    ['CN=J\\C3\\BCrgen\\2C M', 'CN=Jürgen\\, M'],
    ['/CN=J\\xC3\\xBCrgen', 'CN=Jürgen'],
    ['CN=\\ a\\  ,O=b', 'CN=\\ a\\ ,O=b'],
    ['E=a@b.test, S=Bern', 'emailAddress=a@b.test,ST=Bern'],
    ['EMAILADDRESS=a@b.test', 'emailAddress=a@b.test'],
    ['1.2.840.113549.1.9.1=#1603614062', 'emailAddress=a@b'],
    ['1.2.3.4=#0401FF', '1.2.3.4=#0401ff'],
    ['UID=7 + CN=a, O=Dev', 'CN=a+UID=7,O=Dev'],
    ['/O=Dev/UID=7+CN=a', 'CN=a+UID=7,O=Dev'],
    ['CN=*.example', 'CN=*.example'],
  ])('written %s is %s', (spelling, canonical) => {
    expect(normalize(`x500:${spelling}`)).toBe(`x500:${canonical}`);
  });

  it.each([
    ['', 'expected type=value'],
    ['CN=a,', 'expected type=value'],
    ['CN=a, O=Dev, Inc', 'put \\ before a separator'],
    ['CN="a', 'expected type=value'],
    ['/CN=a/b', 'expected type=value'],
    ['CNN=a', 'did you mean "CN"'],
    ['CN=\\ff', 'not UTF-8'],
  ])('written %j is refused', (spelling, problem) => {
    expect(thrownBy(() => normalize(`x500:${spelling}`)).message).toContain(problem);
  });

  it('gives back exactly the attributes that it was made from, whatever their text', () => {
    const unit = fc.oneof(fc.constantFrom(...' ,+=#"\\/;*.\n0a', 'CN='), fc.string({ unit: 'binary', maxLength: 1 }));
    const value = fc.oneof(fc.string({ unit }), fc.constant(Uint8Array.of(4, 1, 65)), fc.constant('#040141'));
    const attribute = fc.record({ oid: fc.constantFrom(CN, O, '1.2.3'), value });
    const names = fc.array(fc.array(attribute, { minLength: 1, maxLength: 2 }), { minLength: 1, maxLength: 3 });
    const unordered = (rdns) => rdns.map((rdn) => rdn.map((each) => JSON.stringify(each)).sort());
    const property = fc.property(names, (rdns) => {
      const principal = x500Principal(rdns);
      expect(unordered(parseDistinguishedName(principal.slice('x500:'.length)))).toEqual(unordered(rdns));
      expect(normalize(principal)).toBe(principal);
    });
    fc.assert(property, { numRuns: 5 * fc.readConfigureGlobal().numRuns });
  });

  it('keeps broken Unicode apart', () => {
    const names = ['\ud800', '\ud801', '\ufffd'].map((value) => x500Principal([[{ oid: CN, value }]]));
    expect(new Set(names).size).toBe(3);
  });
});

describeWith('openssl', works('openssl', 'version'), 'a subject as openssl prints it', () => {
  it('is the same principal in each format whose order is known', () => {
    const folder = mkdtempSync(join(tmpdir(), 'securecall-'));
    onTestFinished(() => rmSync(folder, { recursive: true }));
    const openssl = (words, ...rest) =>
      execFileSync('openssl', [...words.split(' '), ...rest], { cwd: folder, encoding: 'utf8', stdio: 'pipe' });
    const subject = '/C=CH/O=Dev, Inc/CN=Jürgen+UID=7/emailAddress=j@dev.test';
    openssl('req -x509 -newkey rsa:2048 -nodes -keyout key -out crt -utf8 -multivalue-rdn -subj', subject);
    for (const format of ['RFC2253', 'RFC2253,-esc_msb', 'RFC2253,oid', 'RFC2253,lname', 'oneline,dn_rev']) {
      const printed = openssl('x509 -in crt -noout -subject -nameopt', format).replace(/^subject=|\r?\n$/g, '');
      expect(normalize(`x500:${printed}`)).toBe('x500:emailAddress=j@dev.test,CN=Jürgen+UID=7,O=Dev\\, Inc,C=CH');
      expect(normalize(`x500:${printed}`)).toBe(normalize(`x500:${subject}`));
    }
  });
});

describe("a token's principal", () => {
  it('differs for every issuer and subject', () => {
    const parts = ['a', 'a#', 'a#b', '#b', 'b', 'a%23', 'a%2523', 'a%#'];
    const principals = parts.flatMap((issuer) => parts.map((subject) => jwtPrincipal(issuer, subject)));
    expect(new Set(principals).size).toBe(parts.length ** 2);
    expect(jwtPrincipal('https://login.example', 'auth0|a#1')).toBe('jwt:https://login.example#auth0|a#1');
  });
});

describe('a pattern', () => {
  it.each([
    ['DNS:Bank.Example', 'dns:bank.example', true],
    ['URI:spiffe://dev.test/alice', 'spiffe://dev.test/alice', true],
    ['dns:*.example', 'dns:*.example', true],
    ['dns:*.example', 'dns:bank.example', false],
    ['x500:CN=Alice', 'x500:CN=alice', false],
    ['spiffe://dev.test/team/*', 'spiffe://dev.test/team/a/b', true],
    ['spiffe://dev.test/team/*', 'spiffe://dev.test/team', false],
    ['spiffe://dev.test/team/*', 'spiffe://dev.test/teams/a', false],
    ['spiffe://dev.test/*', 'spiffe://dev.test.other/a', false],
    ['uri:https://dev.test/team/*', 'uri:https://dev.test/team/%2E./admin', false],
    ['jwt:https://login.example#team/*', jwtPrincipal('https://login.example', 'team/a'), true],
    ['jwt:https://login.example#*', jwtPrincipal('https://login.example', 'auth0|a/../b#c'), true],
    ['jwt:https://login.example#*', jwtPrincipal('https://login.example.evil', 'a'), false],
    ['jwt:https://login.example#*', jwtPrincipal('https://login.example/tenant', 'a'), false],
    ['jwt:https://login.example#*', jwtPrincipal('https://login.example#', 'a'), false],
    ['jwt:https://login.example/*', jwtPrincipal('https://login.example/tenant', 'a'), true],
    ['jwt:https://login.example/*', jwtPrincipal('https://login.example', '/a'), false],
    ['jwt:https://login.example#team/*', jwtPrincipal('https://login.example#team/', 'a'), false],
  ])('%s on %s gives %s', (pattern, principal, expected) => {
    expect(matches(pattern, principal)).toBe(expected);
  });

  it.each([
    ['*', 'must start with its type'],
    ['alice', 'must start with its type'],
    ['spife://dev.test/a', 'did you mean "spiffe"'],
    ['spiffe://dev.test/a*', 'only as the final /*'],
    ['spiffe://*/a', 'only as the final /*'],
    ['email:*@dev.test', 'only as the final /*'],
    ['x500:CN=*,O=Dev', 'only as the final /*'],
    ['x500:CN=team/*', 'only as the final /*'],
    ['jwt:alice', 'jwt:<issuer>#<subject>'],
    ['jwt:https://login.example#a#*', 'wildcard only'],
    ['jwt:*#*', 'wildcard only'],
    ['dns: bank.example', 'dns:bank.example'],
  ])('%s is refused with a remedy', (pattern, remedy) => {
    const error = thrownBy(() => matches(pattern, ''));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringContaining(remedy) });
  });
});
