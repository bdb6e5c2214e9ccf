import { ClientMinPrincipal, ClientMinPrincipalType, Confidentiality, createRegistry } from 'securecall';
import { expect, it } from 'vitest';
import { silentLogger } from '../../../src/support/logger.js';
import { issuer, startServer } from '../../support/world.js';

const GITHUB = 'https://token.actions.githubusercontent.com';

async function setUp(entry = {}) {
  const warnings = [];
  const logger = { ...silentLogger, warn: (fields) => warnings.push(fields) };
  // With the keys given, the issuer is never contacted.
  const server = await startServer({ logger, jwt: [{ ...issuer.jwt, issuer: GITHUB, ...entry }] });
  const add = (options) => server.exportObject({ deploy() {} }, { name: 'ci', methods: { deploy: {} }, ...options });
  return { server, warnings, add };
}

it.each([
  ['the default allow', {}],
  ['every subject of the issuer', { allow: [`jwt:${GITHUB}#*`] }],
  ['a constraint that any token meets', { require: [Confidentiality.YES, new ClientMinPrincipalType(['jwt'])] }],
  ['one open method', { allow: [], methods: { deploy: { allow: 'authenticated' } } }],
])('a public issuer with %s is warned of, once', async (_, options) => {
  const { warnings, add } = await setUp();
  add(options);
  add(options);
  expect(warnings).toEqual([{ object: 'ci', methods: ['deploy'], issuer: GITHUB }]);
});

it.each([
  ['a private issuer', { issuer: `${GITHUB}/bank` }, {}],
  ['required claims', { claims: { repository_owner_id: '4071' } }, {}],
  ['a list of subjects', {}, { allow: [`jwt:${GITHUB}#repo:bank/*`] }],
  ['a function', {}, { allow: () => expect.unreachable() }],
  ['a required principal', {}, { require: [new ClientMinPrincipal([`jwt:${GITHUB}#ours`])] }],
  ['a required certificate', {}, { require: [new ClientMinPrincipalType(['spiffe'])] }],
  ['a method that is open on purpose', {}, { allow: 'anyone' }],
])('there is no warning for %s', async (_, entry, options) => {
  const { warnings, add } = await setUp(entry);
  add(options);
  expect(warnings).toEqual([]);
});

it.each(['authenticated', [`jwt:${GITHUB}#*`]].map((each) => [each]))(
  'a registry that every subject of a public issuer may write to, as %j, is warned of',
  async (allow) => {
    const { server, warnings } = await setUp();
    await createRegistry(server, { writers: { 'ci/': allow } });
    expect(warnings).toMatchObject([{ object: 'registry', methods: expect.arrayContaining(['bind']) }]);
  },
);
