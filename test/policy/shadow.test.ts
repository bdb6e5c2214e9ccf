import { byReference } from 'securecall';
import { describe, expect, it } from 'vitest';
import { follow, startLedger, stubOf } from '../credentials/grants/scene.js';
import { fakeClock } from '../support/fake-clock.js';
import { recordingLogger } from '../support/logs.js';
import { id, mirror, startServer } from '../support/world.js';
import { policyWith, verdict } from './files.js';

const decisions = ({ events }) => events.map(({ decision, reason }) => [decision, reason].join(' ').trim());

describe('a shadow policy', () => {
  it('refuses nothing, and audits each admitted call that it would refuse', async () => {
    const { policy: shadowPolicy, change } = await policyWith({ ledger: { allow: [id('alice')] } });
    const ledger = await startLedger({ server: { shadowPolicy, auditCalls: false }, exported: { deny: [id('eve')] } });
    const [alice, bob, eve] = await Promise.all(['alice', 'bob', 'eve'].map((name) => stubOf(name, ledger)));
    const verdicts = [];
    for (const stub of [alice, bob, bob, eve]) verdicts.push(await verdict(stub.whoami()));
    expect(verdicts).toEqual(['ok', 'ok', 'ok', 'denied']);
    expect(decisions(ledger)).toEqual(['would-refuse not-allowed', 'would-refuse not-allowed', 'refused denied']);
    expect(ledger.events[0]).toMatchObject({
      principals: expect.arrayContaining([id('bob')]),
      ...{ object: 'ledger', method: 'whoami', code: 'ACCESS_DENIED' },
    });

    const stream = await follow(await alice.watch());
    await change({ ledger: { deny: [id('alice')] } });
    await Promise.all([alice.whoami(), bob.whoami()]);
    expect([decisions(ledger).slice(3), stream.error]).toEqual([['would-refuse denied'], undefined]);
  });

  it('leaves references, allow functions and the allowed event as they are without it', async () => {
    const { policy: shadowPolicy } = await policyWith({ ledger: { require: ['Delegation.YES'] } });
    let asked = 0;
    // With time standing still, the call does not wait, and so is not admitted a second time.
    const ledger = await startLedger({
      server: { shadowPolicy, clock: fakeClock() },
      exported: { allow: () => ++asked > 0 },
    });
    await (await stubOf('alice', ledger)).whoami();
    expect(JSON.stringify(ledger.ref)).not.toContain('Delegation');
    expect([asked, decisions(ledger)]).toEqual([1, ['allowed', 'would-refuse requirement-unmet']]);
  });

  it('judges a returned object by the method that returned it too, and lets a call run if the audit throws', async () => {
    const { policy: shadowPolicy } = await policyWith({ Bank: { methods: { open: { allow: [] } } } });
    const heard = [];
    const audit = ({ object }) => {
      heard.push(object);
      throw new Error('the disk is full');
    };
    const open = () => byReference(mirror(), { name: 'Account', methods: { whoami: {} } });
    const server = await startServer({ shadowPolicy, audit });
    const ref = server.exportObject({ open }, { name: 'Bank', methods: { open: {} } });
    expect((await (await (await stubOf('alice', { ref })).open()).whoami()).name).toBe(id('alice'));
    expect(heard).toEqual(['Bank', 'Account']);
  });

  it('logs once, and does not throw, what would stop an export', async () => {
    const { policy: shadowPolicy } = await policyWith({ Bank: { methods: { whoam: {} } } });
    const { logger, errors } = recordingLogger();
    const server = await startServer({ shadowPolicy, logger });
    for (const impl of [mirror(), mirror()]) server.exportObject(impl, { name: 'Bank', methods: { whoami: {} } });
    expect(errors).toMatchObject([{ object: 'Bank', error: expect.stringContaining('did you mean "whoami"') }]);
  });

  it('must be loaded', async () => {
    await expect(startServer({ shadowPolicy: 'policy.yaml' })).rejects.toThrow('shadowPolicy must be what await');
  });
});
