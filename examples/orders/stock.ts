// The last service. It accepts a user's token only from the order service, acting for that user.
import type { Logger } from 'pino';
import type { Sql } from 'postgres';
import { createServer, type Identity, type JwtIssuer, type Server, type Trust } from 'securecall';
import { OutOfStock, Stock } from './contracts.js';
import { ORDERS, SHOPPERS, tenant } from './rules.js';
import { inTransaction, transaction } from './transaction.js';

class StockService {
  async reserve(order: string, item: string, quantity: number): Promise<void> {
    const { sql } = transaction();
    // The lock makes reservations of one item take turns.
    const [stock] = await sql<{ total: number }[]>`
      SELECT total FROM items WHERE tenant = ${tenant()} AND item = ${item} FOR UPDATE`;
    await sql`INSERT INTO reservations VALUES (${tenant()}, ${order}, ${item}, ${quantity}) ON CONFLICT DO NOTHING`;
    const [reserved] = await sql<{ sum: number }[]>`
      SELECT sum(quantity)::int FROM reservations WHERE tenant = ${tenant()} AND item = ${item}`;
    if (!stock || reserved!.sum > stock.total) throw new OutOfStock(`There is not enough ${item}`);
  }

  /** A release can overtake the reservation that it undoes, so it leaves an empty row, which `reserve` respects. */
  async release(order: string): Promise<void> {
    await transaction().sql`
      INSERT INTO reservations VALUES (${tenant()}, ${order}, NULL, 0)
      ON CONFLICT (tenant, order_id) DO UPDATE SET quantity = 0`;
  }
}

export interface ServiceSettings {
  identity: Identity;
  trust: Trust;
  issuer: JwtIssuer;
  database: Sql;
  logger: Logger;
}

export async function startStock({ identity, trust, issuer, database, logger }: ServiceSettings): Promise<Server> {
  const server = await createServer({
    identity,
    trust,
    jwt: [{ ...issuer, audience: 'stock', via: [ORDERS] }],
    propagate: ['request-id'],
    logger,
    audit: (audit) => logger.info({ audit }),
    auditCalls: true,
  });
  server.exportObject(new StockService(), {
    contract: Stock,
    service: true,
    allow: [SHOPPERS],
    actors: [ORDERS],
    around: (_call, run) => inTransaction(database, run),
  });
  return server;
}
