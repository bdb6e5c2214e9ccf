import { z } from 'zod';
import type { Library } from '../credentials.js';
import type { Receipt } from '../history.js';

export type Contracts = ReturnType<typeof defineContracts>;

export const METHODS = [
  'pay',
  'balance',
  'approve',
  'book',
  'transfer',
  'settle',
  'query',
  'statement',
  'events',
  'upload',
  'notify',
  'withdraw',
  'relay',
];

export const ONCE_METHODS = ['transfer', 'settle'];
export const UNITS_OF_WORK = ['book', 'statement'];

/** The one error that the methods throw. */
export class Declined extends Error {
  constructor(readonly receipt: Receipt) {
    super('declined');
  }
}

const id = z.number();
const receipt = z.object({ id, run: z.number(), principal: z.string() });
/** `forbidden` says why the caller should no longer have been sent the item. */
const item = receipt.extend({ position: z.number(), forbidden: z.string().optional() });
export type Item = z.infer<typeof item>;

const resume = (last: Item) => [last.id, last.position + 1] as [number, number];

export function defineContracts({ defineContract, callbackOf, streamOf }: Library, isOld: boolean) {
  const unary = { args: [id], result: receipt, errors: { Declined } } as const;
  const once = { ...unary, ...(!isOld && ({ once: true } as const)) };
  const Account = defineContract('Account', { withdraw: unary });
  const Bank = defineContract('Bank', {
    pay: unary,
    balance: { ...unary, idempotent: true },
    /** Its `authorize` takes time. */
    approve: unary,
    /** It runs in a unit of work, whose commit takes time and may fail. */
    book: unary,
    /** It has a limit on its `concurrency`. */
    query: unary,
    transfer: once,
    /** Where the replicas share a database, it is `transactional`. */
    settle: once,
    /** Its stream is one unit of work. */
    statement: { args: [id], stream: item },
    events: { args: [id, z.number()], stream: item, ...(!isOld && { resume }) },
    upload: { ...unary, args: [id, streamOf(z.number())] },
    notify: { ...unary, args: [id, callbackOf({ args: [id], result: id })] },
    account: { result: Account, idempotent: true },
  });
  const Gateway = defineContract('Gateway', { relay: unary });
  return { Account, Bank, Gateway };
}
