// What the processes of the demo share: how they find their certificates and each other.
import { join } from 'node:path';
import { loadIdentity, loadTrust, type Identity, type JwtIssuer, type Server, type Trust } from 'securecall';

export interface Settings {
  certs: string;
  ports?: { bank?: number; gateway?: number; ledger?: number };
  jwt?: JwtIssuer;
  token?: string;
}

export const settings = JSON.parse(process.env.DEMO_SETTINGS!) as Settings;

export const urlOf = (name: 'bank' | 'gateway' | 'ledger'): string => `//127.0.0.1:${settings.ports?.[name]}/${name}`;

export const trust: Trust = await loadTrust(join(settings.certs, 'ca.crt'));

export function identityOf(name: string): Promise<Identity> {
  return loadIdentity({ cert: join(settings.certs, `${name}.crt`), key: join(settings.certs, `${name}.key`) });
}

/** A certificate proves several names, and this picks the one to print. */
export function nameIn(principals: readonly string[]): string {
  return principals.find((name) => name.startsWith('spiffe:')) ?? principals[0] ?? 'anonymous';
}

/** Tells main.ts the port, and closes the server when main.ts disconnects or exits. */
export function announce(server: Server): void {
  if (!process.connected) return void server.close();
  process.once('disconnect', () => void server.close());
  process.send!(server.port);
}
