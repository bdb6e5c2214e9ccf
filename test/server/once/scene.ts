import { startProxy } from '../../support/faulty-proxy.js';
import { Kind, message, rawClient } from '../../support/raw-peer.js';
import { gate, startClient, startServer } from '../../support/world.js';
import { Bank, newBank } from './bank.js';

/** A bank behind a proxy that can cut its connections, and Alice's stub for it. */
export async function startBank({ server: serverOptions = {}, exported = {}, client = {}, bank = newBank() } = {}) {
  const server = await startServer(serverOptions);
  const ref = server.exportObject(bank, { contract: Bank, service: true, ...exported });
  const proxy = await startProxy(server);
  const stubOf = async (name?: string, options = {}) => (await startClient(name, options)).service(proxy.url, Bank);
  return { bank, server, ref, proxy, stubOf, alice: await stubOf('alice', client) };
}

/** Holds the next run in the middle of the method, until `resume` is called. */
export function pauseNextRun(bank: { during(): unknown }, atPause = (): unknown => undefined) {
  const [paused, resumed] = [gate(), gate()];
  bank.during = () => {
    bank.during = () => undefined;
    paused.open(atPause());
    return resumed.opened;
  };
  return { paused: paused.opened, resume: resumed.open };
}

export const SERIES = '0123456789abcdef0123456789abcdef';

/** A connection on which a test writes the keys itself. */
export async function rawCaller(server, identity = 'alice') {
  const peer = await rawClient(server, { identity });
  const { store, time } = peer.welcome.once;
  function send(id: number, key: object, { flags = 0, method = 'transfer' } = {}) {
    const head = [peer.defaultLogin, 'service/Bank', method, null, null, { store, until: time + 30_000, ...key }];
    peer.sendFrame(message(Kind.CALL, id, [head, ['bob', { $: ['bigint', '1'] }]], flags | 1));
    return peer.answer(id);
  }
  return { peer, send, time };
}
