// What a fragment on any page may use without declaring it. Keep this short: a reader has to guess each name.
import type { ApiOf, Client, Contract, Identity, JwtIssuer, Logger, Remote, Server, Trust } from 'securecall';

export { z } from 'zod';

export const identity: Identity;
export const trust: Trust;
export const jwt: JwtIssuer[];
export const logger: Logger;
export const server: Server;
export const client: Client;
export const clientSecret: string;

interface BankMethods {
  rates(): number;
  balance(account: string): bigint;
  transfer(to: string, amount: bigint): { id: string };
}
export const Bank: Contract<BankMethods, BankMethods>;
export const BankService: new () => BankMethods;
export const bank: Remote<ApiOf<typeof Bank>>;
