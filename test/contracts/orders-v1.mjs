// The module from which test/fixtures/contracts-v1.json was made. It has every part of that format.
import { type } from 'arktype';
import { callbackOf, defineContract, streamOf } from 'securecall';
import * as v from 'valibot';
import { z } from 'zod';

export class NotFound extends Error {}

const Line = z.strictObject({
  sku: z
    .string()
    .regex(/^[A-Z]+$/)
    .max(12),
  count: z.int().positive().multipleOf(2).default(2),
  get parts() {
    return z.array(Line).optional();
  },
});
const Order = z.object({ id: z.string(), total: z.bigint().min(0n), placed: z.date(), lines: z.array(Line) });
const Cart = defineContract('Cart', { add: { args: [Line] } });

export const Orders = defineContract('Orders', {
  get: {
    description: 'Gives one order.',
    params: ['id', 'withLines'],
    args: [z.string(), z.boolean().optional()],
    result: Order,
    errors: { NotFound: { class: NotFound, status: 404, fields: z.object({ id: z.string() }) } },
    idempotent: true,
  },
  pay: { args: [type({ id: 'string', 'tip?': 'number > 0' })], once: true },
  events: { args: [v.number()], stream: v.object({ seq: v.number() }), resume: (last) => [last.seq] },
  watch: { args: [callbackOf({ args: [v.map(v.string(), v.set(v.null()))], result: v.tuple([v.unknown()]) })] },
  attach: { args: [v.pipe(v.string(), v.trim()), streamOf(z.instanceof(Uint8Array))] },
  label: { args: [z.record(z.string(), z.string().catch('none')), z.number().refine((size) => size !== 13)] },
  cart: { result: Cart },
});
