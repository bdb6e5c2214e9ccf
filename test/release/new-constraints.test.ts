import { expect, it } from 'vitest';
import { HAS_HYBRID_GROUP } from '../support/programs.js';
import { describeWithRelease, version } from '../support/release.js';
import { failureOf, id } from '../support/world.js';

const SCOPE = { DelegationScope: { post: { 0: { max: 100 } } } };

/** alice runs today's code. `pay` gives the ledger's answer, or the reason for its refusal. */
async function chain(versions, constraints) {
  const [now, middle, last] = await Promise.all(['current', versions.gateway, versions.ledger].map(version));
  const posted = [];
  const post = (amount) => (posted.push(amount), 'posted');
  const books = { actors: [id('gateway')], methods: { post: {} } };
  const ledgerRef = (await last.startServer({}, 'ledger')).exportObject({ post }, books);
  const ledger = (await middle.startClient('gateway')).stub(middle.refFrom(ledgerRef));
  const forward = (amount) => middle.library.currentCall().asCaller(ledger).post(amount);
  const front = { require: ['Delegation.YES'], methods: { forward: {} } };
  const ref = (await middle.startServer({}, 'gateway')).exportObject({ forward }, front);
  const permissions = [now.library.AuthenticationPermission.delegate({ to: id('gateway') })];
  const stub = (await now.startClient('alice', { permissions, ...constraints })).stub(now.refFrom(ref));
  return { posted, pay: (amount) => stub.forward(amount).catch(({ reason }) => reason) };
}

async function releasedRegistry() {
  const old = await version('0.1');
  const server = await old.startServer();
  await old.library.createRegistry(server, { writers: [id('alice')] });
  return `//127.0.0.1:${server.port}/thing`;
}

describeWithRelease('release 0.1, given constraints that it does not know,', () => {
  it.each([
    { gateway: '0.1', ledger: 'current' },
    { gateway: 'current', ledger: '0.1' },
  ])('refuses a scoped grant and takes an unscoped one ($gateway gateway, $ledger ledger)', async (versions) => {
    const scoped = await chain(versions, { require: [SCOPE] });
    expect([await scoped.pay(1), scoped.posted]).toEqual(['grant-malformed', []]);
    expect(await (await chain(versions, {})).pay(1)).toBe('posted');
  });

  it('is given an unscoped grant by a client that only prefers a scope', async () => {
    const { pay } = await chain({ gateway: '0.1', ledger: 'current' }, { prefer: [SCOPE] });
    expect(await pay(500)).toBe('posted');
  });

  it('calls an object that only prefers them, as a file, as a result and through its registry', async () => {
    const [now, old] = [await version('current'), await version('0.1')];
    const alternatives = { ConstraintAlternatives: ['PostQuantum.NO', 'PostQuantum.YES'] };
    const prefer = ['PostQuantum.YES', SCOPE, 'Integrity.YES', alternatives];
    const impl = { one: () => 1, self: () => ref };
    const ref = (await now.startServer()).exportObject(impl, { prefer, methods: { one: {}, self: {} } });
    const url = await releasedRegistry();
    await (await now.startClient('alice')).naming.bind(url, ref);
    const client = await old.startClient('alice');
    const stub = client.stub(old.refFrom(ref));
    for (const each of [stub, await stub.self(), await client.naming.lookup(url)]) expect(await each.one()).toBe(1);
    expect((await old.library.callContext(stub, 'one')).getMaxPreferenceTypes()).toBe(1);
  });

  it.each([
    ['DelegationScope', {}, ['Delegation.YES', SCOPE]],
    ...(HAS_HYBRID_GROUP ? [['PostQuantum', { endpoints: [{}, { postQuantum: true }] }, ['PostQuantum.YES']]] : []),
  ])('neither stores a required %s as nothing, nor gets past it without the hint', async (type, options, require) => {
    const [now, old] = [await version('current'), await version('0.1')];
    let ran = 0;
    const ref = (await now.startServer(options)).exportObject({ one: () => ++ran }, { require, methods: { one: {} } });
    const binding = (await now.startClient('alice')).naming.bind(await releasedRegistry(), ref);
    expect((await failureOf(binding)).message).toContain(`unknown constraint "${type}`);

    const stripped = {
      ...ref.toJSON(),
      methods: { one: { require: type === 'PostQuantum' ? [] : ['Delegation.YES'] } },
    };
    async function callFrom({ library, startClient, refFrom }) {
      const permissions = [library.AuthenticationPermission.delegate({ to: id('server') })];
      return (await startClient('alice', { permissions })).stub(refFrom(stripped)).one();
    }
    expect(await failureOf(callFrom(old))).toMatchObject({
      outcome: 'not-run',
      message: expect.stringContaining(type),
    });
    expect(await callFrom(now)).toBe(1);
  });
});
