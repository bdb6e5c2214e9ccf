import { defineContract } from 'securecall';
import { z } from 'zod';

export class OutOfStock extends Error {}

const line = { item: z.string().max(100), quantity: z.int().min(1).max(1000) };
/** `reference` is the customer's own number for the order. */
const Cart = z.object({ reference: z.string().max(100), ...line });
const Order = Cart.extend({ id: z.uuid() });
export type Cart = z.infer<typeof Cart>;
export type Order = z.infer<typeof Order>;

export const Orders = defineContract('Orders', {
  place: { args: [Cart], result: Order, errors: { OutOfStock } },
  list: { result: z.array(Order), idempotent: true },
});

export const Stock = defineContract('Stock', {
  reserve: { args: [z.uuid(), line.item, line.quantity], errors: { OutOfStock } },
  release: { args: [z.uuid()], idempotent: true },
});
