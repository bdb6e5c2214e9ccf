import { defineContract } from 'securecall';
import { z } from 'zod';

const method = { args: [z.number()], result: z.object({ id: z.number(), serial: z.number() }), once: true } as const;

export const Payments = defineContract('Payments', { count: method, pay: method });
