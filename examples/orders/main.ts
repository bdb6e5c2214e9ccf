// A multi-tenant order system: browser > web.ts > orders.ts > stock.ts, with PostgreSQL behind both services.
// Run, with the URL of an empty database: node --import tsx examples/orders/main.ts postgres://localhost/shop [port]
//
// This file stands in for a deployment. It starts all three parts in one process, with a throwaway CA and token issuer.
// They share no connection to the database, and call each other over TLS as they would between machines.
import { readFile } from 'node:fs/promises';
import { pino } from 'pino';
import postgres from 'postgres';
import { AuthenticationPermission, createClient } from 'securecall';
import { createTestIssuer, createTestPki } from 'securecall/testing';
import { Orders, Stock } from './contracts.js';
import { startOrders } from './orders.js';
import { ISSUER, ORDERS } from './rules.js';
import { startStock } from './stock.js';
import { createWeb } from './web.js';

const TENANTS = new Map([
  ['alice', 'acme'],
  ['bob', 'globex'],
]);

const [url, port = '3000'] = process.argv.slice(2);
if (!url) {
  console.error('Give the URL of an empty PostgreSQL database, such as postgres://localhost/shop');
  process.exit(2);
}
const setup = postgres(url, { onnotice: () => undefined });
await setup.unsafe(await readFile(new URL('schema.sql', import.meta.url), 'utf8'));
await setup.end();

const pki = await createTestPki();
const { trust } = pki;
const provider = await createTestIssuer({ issuer: ISSUER, audience: 'orders' });
const log = pino({ base: undefined });
const partNamed = async (name: string) => ({ identity: await pki.identity(name), trust, logger: log.child({ name }) });
const [web, orders, stock] = await Promise.all([partNamed('web'), partNamed('orders'), partNamed('stock')]);

const stockServer = await startStock({ ...stock, issuer: provider.jwt, database: postgres(url) });

const exchange = await provider.exchange({ actor: ORDERS });
const ordersServer = await startOrders(
  { ...orders, issuer: { ...provider.jwt, exchange }, database: postgres(url) },
  createClient(orders).service(`wss://localhost:${stockServer.port}`, Stock),
);

const webClient = createClient({ ...web, permissions: [AuthenticationPermission.delegate({ to: ORDERS })] });
const site = await createWeb({
  orders: webClient.service(`wss://localhost:${ordersServer.port}`, Orders),
  logger: web.logger,
  async signIn(user) {
    const tenant = TENANTS.get(user);
    return tenant && provider.token(user, { claims: { tenant, scope: 'shop' } });
  },
});
const origin = await site.listen({ host: '127.0.0.1', port: Number(port) });

console.error(`Sign in as alice or bob, place an order, and list the orders:
  curl -c /tmp/shop-cookies -X POST ${origin}/login/alice
  curl -b /tmp/shop-cookies ${origin}/orders --json '{"reference":"A-1","item":"tea","quantity":2}'
  curl -b /tmp/shop-cookies ${origin}/orders`);
