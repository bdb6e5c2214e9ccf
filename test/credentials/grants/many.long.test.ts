import { describe, expect, it } from 'vitest';
import { signGrant } from '../../../src/credentials/grants/sign.js';
import { alice, gateway, terms, verify } from './fixtures.js';

describe('a grant', () => {
  it('is one of 10,000 that all verify and all differ', async () => {
    const ids = new Set();
    for (let batch = 0; batch < 100; batch++) {
      const one = async (_, index) => {
        const methods = [`m${batch}.${index}`];
        const grant = await verify(await signGrant(alice, terms(gateway, { methods })));
        if (grant.methods[0] === methods[0]) ids.add(grant.ids[0]);
      };
      await Promise.all(Array.from({ length: 100 }, one));
    }
    expect(ids.size).toBe(10_000);
  });
});
