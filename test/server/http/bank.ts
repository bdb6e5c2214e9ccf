import { defineContract } from 'securecall';
import { z } from 'zod';

export class Overdrawn extends Error {
  override name = 'Overdrawn';
}

const Folder = z.object({
  name: z.string(),
  get folders() {
    return z.array(Folder);
  },
});

export const Bank = defineContract('Bank', {
  rates: { result: z.record(z.string(), z.number()) },
  transfer: {
    args: [z.string(), z.bigint().positive(), z.string().optional()],
    result: z.object({ left: z.bigint(), at: z.date(), note: z.string().optional() }),
    errors: { Overdrawn },
  },
  file: { args: [Folder], result: z.object({ root: Folder }) },
  statement: { args: [z.int()], stream: z.object({ line: z.int() }) },
  open: { result: defineContract('Account', { close: {} }) },
});

export const bank = {
  rates: () => ({ EUR: 1.1 }),
  transfer(_to: string, amount: bigint, note?: string) {
    if (amount > 100n) throw new Overdrawn('too much');
    return { left: 100n - amount, at: new Date(0), note };
  },
  file: (root: unknown) => ({ root }),
  async *statement(lines: number) {
    for (let line = 0; line < lines; line++) yield { line };
  },
  open() {},
};

export const EXPORTED = { name: 'Bank', contract: Bank, methods: { rates: { allow: 'anyone' } } };
