// Further names for the fragments in docs/reference. See code-blocks.long.test.ts.
import type { RequestListener } from 'node:http';

export const app: RequestListener;
export const cert: string;
export const key: string;

export class Decimal {
  constructor(text: string);
  toString(): string;
}
