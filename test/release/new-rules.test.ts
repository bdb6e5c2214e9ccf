// A server that has not been upgraded yet must refuse the newer rules, and never run without them.
import { expect, it } from 'vitest';
import { policyWith } from '../policy/files.js';
import { describeWithRelease, version } from '../support/release.js';
import { id, issuer, mirror } from '../support/world.js';

const rule = { issuer: issuer.issuer, claims: { scope: 'write' } };
const NEW_RULES = [{ deny: [id('eve')] }, { deny: [] }, { deny: [rule] }, { allow: [id('alice'), rule] }];

describeWithRelease('release 0.1', () => {
  it.each(NEW_RULES)('refuses %j, in a policy file and in code', async (rules) => {
    const { library, startServer } = await version('0.1');
    const server = await startServer();
    for (const Bank of [rules, { methods: { whoami: rules } }]) {
      await policyWith({ Bank });
      await expect(policyWith({ Bank }, library.loadPolicy)).rejects.toMatchObject({ reason: 'policy-invalid' });
      expect(() => server.exportObject(mirror(), { methods: { whoami: {} }, ...Bank })).toThrow(/deny|allow/);
    }
  });

  it('refuses a shadow policy', async () => {
    const { library, startServer } = await version('0.1');
    const { policy: shadowPolicy } = await policyWith({}, library.loadPolicy);
    await expect(startServer({ shadowPolicy })).rejects.toThrow('unknown option "shadowPolicy"');
  });
});
