import { createClient, createRegistry, createServer, currentCall, Delegation } from 'securecall';
import { Gateway, Ledger, type Entry } from './contracts.js';
import { announce, identityOf, trust, urlOf } from './settings.js';

const identity = await identityOf('gateway');
const ledger = await createClient({ identity, trust }).naming.lookup(urlOf('ledger'), Ledger);

class GatewayService {
  pay(text: string, amount: bigint): Promise<Entry> {
    return currentCall().asCaller(ledger).post(text, amount);
  }

  /** What a gateway might try if it were compromised. */
  overpay(text: string, amount: bigint): Promise<Entry> {
    return this.pay(text, amount * 10n);
  }

  startOver(): Promise<void> {
    return currentCall().asCaller(ledger).erase();
  }
}

const server = await createServer({ identity, trust });
const ref = server.exportObject(new GatewayService(), { contract: Gateway, require: [Delegation.YES] });
await (await createRegistry(server)).bind('gateway', ref);
announce(server);
