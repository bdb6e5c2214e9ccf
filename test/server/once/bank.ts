import { currentCall, defineContract } from 'securecall';
import { z } from 'zod';

export class Overdrawn extends Error {
  constructor(readonly missing: bigint) {
    super('overdrawn');
  }
}

const transfer = {
  args: [z.string(), z.bigint(), z.record(z.string(), z.unknown()).optional()],
  result: z.object({ serial: z.number(), from: z.string(), to: z.string(), amount: z.bigint() }),
  errors: { Overdrawn },
} as const;

export const Bank = defineContract('Bank', {
  transfer: { ...transfer, once: true },
  refund: { ...transfer, once: true },
  plain: transfer,
});

/** The same service before its methods were `once`. */
export const PlainBank = defineContract('Bank', { transfer, refund: transfer, plain: transfer });

/** A bank that lists its runs. `during` is awaited in the middle of each. */
export function newBank() {
  const runs: string[] = [];
  const bank = { runs, during: (): unknown => undefined, transfer: pay, refund: pay, plain: pay };
  async function pay(to: string, amount: bigint) {
    const { principals } = currentCall().caller;
    const from = principals.find((name) => /^(spiffe|jwt):/.test(name)) ?? 'anonymous';
    const serial = runs.push(to);
    await bank.during();
    if (amount > 100n) throw new Overdrawn(amount - 100n);
    return { serial, from, to, amount };
  }
  return bank;
}
