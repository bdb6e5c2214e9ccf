// Registries of both versions share one etcd, as they do in a rolling upgrade.
import { expect, it, onTestFinished } from 'vitest';
import { hasEtcd, startEtcd } from '../support/etcd.js';
import { describeWith } from '../support/programs.js';
import { describeEachRelease, version } from '../support/release.js';
import { failureOf } from '../support/world.js';

async function startRegistry(which, hosts) {
  const { library, load, startServer, startClient } = await version(which);
  const store = await (await load('./etcd')).createEtcdStore({ hosts });
  onTestFinished(() => store.close());
  const server = await startServer({}, 'registry');
  await library.createRegistry(server, { store, writers: 'authenticated' });
  return {
    namingOf: async (name) => (await startClient(name, { registries: [`//127.0.0.1:${server.port}`] })).naming,
    worker: (label) => server.exportObject({ work: () => label }, { methods: { work: {} } }),
  };
}

describeEachRelease('etcd records', (release) => {
  describeWith('etcd', hasEtcd, 'that one version wrote', () => {
    it.each([
      [release, 'current'],
      ['current', release],
    ])('(%s) keep their references, owners and leases in the other', async (writing, reading) => {
      const etcd = await startEtcd();
      onTestFinished(etcd.stop);
      const writer = await startRegistry(writing, etcd.hosts);
      const writes = await writer.namingOf('alice');
      await writes.bind('eu/Node 1 é', writer.worker('bound'));
      const publication = await writes.publish('pool', writer.worker('first'), { replica: true, leaseMs: 60_000 });

      const reader = await startRegistry(reading, etcd.hosts);
      const [alice, bob] = [await reader.namingOf('alice'), await reader.namingOf('bob')];
      const work = async (naming, name) => (await naming.lookup(name)).work();
      expect(await bob.list()).toEqual(await writes.list());
      expect([await work(bob, 'eu/Node 1 é'), await work(bob, 'pool')]).toEqual(['bound', 'first']);
      expect((await failureOf(bob.unbind('eu/Node 1 é'))).reason).toBe('not-owner');
      expect((await failureOf(alice.rename('pool', 'other'))).reason).toBe('name-is-leased');

      await alice.rename('eu/Node 1 é', 'moved');
      await alice.publish('pool', reader.worker('second'), { replica: true });
      await publication.withdraw();
      expect([await work(writes, 'moved'), await work(writes, 'pool')]).toEqual(['bound', 'second']);
    });
  });
});
