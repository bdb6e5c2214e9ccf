// The methods that every library serves. Each checks the argument and the result with these same schemas.
import { z } from 'zod';
import { SERVICE_METHODS, userOf } from '../workloads.mjs';

const Query = z.object({ id: z.int(), tenant: z.string().min(1), fields: z.array(z.string()) });
const User = z.object({
  id: z.int(),
  tenant: z.string(),
  name: z.string(),
  email: z.string(),
  active: z.boolean(),
  score: z.number(),
  createdAt: z.number(),
  address: z.object({ street: z.string(), city: z.string(), zip: z.string(), country: z.string() }),
  roles: z.array(z.string()),
  orders: z.array(z.object({ id: z.int(), total: z.number(), currency: z.string(), status: z.string() })),
});
const Note = z.object({
  id: z.int(),
  name: z.string(),
  tags: z.array(z.string()),
  amount: z.number(),
  ok: z.boolean(),
  text: z.string(),
});
const Order = z.object({
  id: z.int(),
  customer: z.object({ name: z.string(), email: z.string(), active: z.boolean() }),
  lines: z.array(z.object({ sku: z.string(), quantity: z.int(), price: z.number() })),
  tags: z.array(z.string()),
});
export const Orders = z.object({ orders: z.array(Order) });

async function loadUser(query) {
  // As a method does that asks a cache and then a database.
  await undefined;
  await undefined;
  return userOf(query);
}

const echo = (schema) => ({ input: schema, output: schema, run: async (value) => value });
const methods = {
  ...Object.fromEntries(SERVICE_METHODS.map((name) => [name, { input: Query, output: User, run: loadUser }])),
  object: echo(Note),
  nested: echo(Orders),
};

export const mapMethods = (make) =>
  Object.fromEntries(Object.entries(methods).map(([name, method]) => [name, make(method, name)]));

/** For the libraries that have no validation of their own. */
export const checked = mapMethods(
  ({ input, output, run }) =>
    async (value) =>
      output.parse(await run(input.parse(value))),
);
