import { expect, it } from 'vitest';
import { failure } from '../tokens/fixtures.js';
import { alice, gateway, handMade, middle, verify } from './fixtures.js';

const small = { post: { 0: { max: 1 } } };

it('keeps the scopes of every link, whatever a later link lists', async () => {
  const parent = await handMade(alice, gateway, { claims: { hops: 1, scopes: [small] } });
  const passedOn = async (claims) =>
    (await verify([parent, await handMade(gateway, middle, { parent, claims })])).scopes;
  expect(await passedOn({})).toEqual([small]);
  expect(await passedOn({ scopes: [{ post: {} }] })).toEqual([small, { post: {} }]);
});

it.each([
  ['null', null],
  ['an empty list', []],
  ['no list', small],
  ['too many', new Array(17).fill(small)],
  ['a condition of a later release', [{ post: { 0: { max: 1, multipleOf: 5 } } }]],
  ['a path of a later release', [{ post: { '*.amount': { max: 1 } } }]],
])('refuses a grant whose scopes are %s', async (_name, scopes) => {
  const error = await failure(verify([await handMade(alice, gateway, { claims: { scopes } })]));
  expect(error).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'grant-malformed' });
});
