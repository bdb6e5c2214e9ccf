// The first service. It accepts a user's token only through the web back end, and reserves stock in that user's name.
import { randomUUID } from 'node:crypto';
import type { Logger } from 'pino';
import { createServer, currentCall, Delegation, withOptions, type ApiOf, type Remote, type Server } from 'securecall';
import { Orders, type Cart, type Order, type Stock } from './contracts.js';
import { SHOPPERS, tenant, WEB } from './rules.js';
import type { ServiceSettings } from './stock.js';
import { inTransaction, transaction } from './transaction.js';

type StockStub = Remote<ApiOf<typeof Stock>>;

class OrderService {
  constructor(
    private readonly stock: StockStub,
    private readonly logger: Logger,
  ) {}

  async place(cart: Cart): Promise<Order> {
    const { sql, undo } = transaction();
    const stock = currentCall().asCaller(this.stock, { audience: 'stock' });
    const order = { id: randomUUID(), ...cart };

    // The undo comes first, because a reservation whose call failed may still have been made.
    undo.push(() =>
      withOptions(stock, { detached: true })
        .release(order.id)
        .catch((err: unknown) => this.logger.error({ err, order: order.id }, 'a reservation was not released')),
    );
    await stock.reserve(order.id, cart.item, cart.quantity);
    await sql`INSERT INTO orders ${sql({ tenant: tenant(), ...order })}`;
    return order;
  }

  async list(): Promise<Order[]> {
    return transaction().sql<Order[]>`SELECT * FROM orders WHERE tenant = ${tenant()} ORDER BY reference`;
  }
}

export async function startOrders(settings: ServiceSettings, stock: StockStub): Promise<Server> {
  const { identity, trust, issuer, database, logger } = settings;
  const server = await createServer({
    identity,
    trust,
    jwt: [{ ...issuer, audience: 'orders', via: [WEB] }],
    propagate: ['request-id'],
    logger,
    audit: (audit) => logger.info({ audit }),
    auditCalls: true,
  });
  server.exportObject(new OrderService(stock, logger), {
    contract: Orders,
    service: true,
    allow: [SHOPPERS],
    methods: { place: { require: [Delegation.YES] } },
    around: (_call, run) => inTransaction(database, run),
  });
  return server;
}
