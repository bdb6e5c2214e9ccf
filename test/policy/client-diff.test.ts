import { expect, it } from 'vitest';
import { compare } from '../../src/cli/diff/compare.js';
import { parsePolicy } from '../../src/policy/parse.js';
import { id } from '../support/world.js';

const scope = (max) => ({ DelegationScope: { post: { '0.amount': { max } } } });
const [DELEGATE, TLS, AUTH] = ['Delegation.YES', 'Confidentiality.YES', 'ClientAuthentication.YES'];

it.each([
  ['gain', {}, { require: [DELEGATE] }],
  ['gain', {}, { prefer: [DELEGATE] }],
  ['gain', { prefer: [DELEGATE] }, { require: [DELEGATE] }],
  ['gain', { require: [scope(100)] }, {}],
  ['gain', { prefer: [scope(100)] }, {}],
  ['gain', { require: [scope(100)] }, { prefer: [scope(100)] }],
  ['doubt', { prefer: [scope(100)] }, { prefer: [scope(500)] }],
  ['doubt', { prefer: [DELEGATE] }, { prefer: [DELEGATE], require: [AUTH] }],
  ['doubt', { prefer: ['Delegation.NO'] }, {}],
  ['doubt', { prefer: [{ DelegationRelativeTime: { maxStop: 1000 } }] }, {}],
  ['doubt', {}, { require: [{ DelegationRelativeTime: { minStop: 200_000 } }] }],
  ['doubt', {}, { prefer: ['Confidentiality.NO'] }],
  ['doubt', {}, { require: [{ ClientMinPrincipal: [id('admin')] }] }],
  ['doubt', { prefer: [TLS, 'Delegation.NO'] }, { prefer: ['Delegation.NO', TLS] }],
  ['nothing', {}, { require: [TLS, AUTH, 'Delegation.NO', { ServerMinPrincipal: [id('bank')] }] }],
  ['nothing', { prefer: [scope(100)] }, { require: [scope(100), { DelegationRelativeTime: { maxStop: 1000 } }] }],
  ['nothing', { prefer: [DELEGATE, 'Confidentiality.NO'] }, {}],
  ['nothing', {}, { prefer: [DELEGATE], permissions: [] }],
])('policy diff finds a client to give away: %s, from %j to %j', (expected, ...sections) => {
  const [before, after] = sections.map((client) => ({
    current: parsePolicy(JSON.stringify({ version: 1, client }), 'file'),
  }));
  const { gains, undecided } = compare(before, after, Date.now());
  expect(gains.length > 0 ? 'gain' : undecided.length > 0 ? 'doubt' : 'nothing').toBe(expected);
});
