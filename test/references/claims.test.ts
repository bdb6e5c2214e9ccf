// What a peer says of itself selects nothing that the calls of others use.
import { constrained, createRegistry, Integrity, RemoteRef } from 'securecall';
import { expect, it } from 'vitest';
import { Kind, rawServer } from '../support/raw-peer.js';
import { id, startClient, startServer } from '../support/world.js';

const answerAll = async (peer) => {
  for (;;) peer.send(Kind.RESULT, (await peer.next(Kind.CALL)).id, ['forged']);
};

it.each([
  ['no id', 'the id of the bank', () => '', (bank) => bank],
  ['the id of the bank', 'the id of the bank', (bank) => bank, (bank) => bank],
  ['no id', 'no id', () => '', () => ''],
])(
  'keeps other names from a writer whose reference has %s and whose server claims %s',
  async (_, __, inRef, inWelcome) => {
    const server = await startServer();
    const registry = await createRegistry(server, { writers: { 'bob/': [id('bob')] } });
    const main = server.exportObject({ ask: () => 'bank' }, { methods: { ask: {} }, allow: 'anyone' });
    await registry.bind('bank/main', main);
    const bankId = main.toJSON().server;
    const at = (name) => `//127.0.0.1:${server.port}/${name}`;

    const his = await rawServer({
      welcome: { server: inWelcome(bankId) },
      onPeer: (peer) => answerAll(peer).catch(() => undefined),
    });
    await (
      await startClient('bob')
    ).naming.bind(at('bob/trap'), RemoteRef.fromJSON({ ...his.reference(), server: inRef(bankId) }));
    const { naming } = await startClient();
    await (await naming.lookup(at('bob/trap'))).ask().catch(() => undefined);

    // In a scope of its own, so that nothing that was negotiated before is used.
    await constrained({ require: [Integrity.YES] }, async () => {
      expect(await (await naming.lookup(at('bank/main'))).ask()).toBe('bank');
      expect(await naming.list(at(''))).toEqual([at('bank/main'), at('bob/trap')]);
    });
  },
);
