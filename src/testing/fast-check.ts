import { createRequire } from 'node:module';
import type * as FastCheck from 'fast-check';
import { RemoteError } from '../errors.js';

let loaded: typeof FastCheck | undefined;

/** fast-check is an optional peer. It is loaded on first use, so that the rest of the kit works without it. */
export function fastCheck(): typeof FastCheck {
  try {
    return (loaded ??= createRequire(import.meta.url)('fast-check') as typeof FastCheck);
  } catch (cause) {
    const message = 'this part of securecall/testing needs fast-check 4; run "npm install --save-dev fast-check@4"';
    throw new RemoteError('UNSUPPORTED_OPERATION', message, { reason: 'fast-check-missing', cause });
  }
}
