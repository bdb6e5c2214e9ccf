import { fileURLToPath } from 'node:url';
import type { PolicySource } from '../negotiation/policy-source.js';
import { silentLogger, type Logger } from '../support/logger.js';
import { checkOptions, checkType, invalidArgument, isRecord } from '../support/options.js';
import { harmless, warnOfProtection } from '../support/warning.js';

/** Options of {@link loadPolicy}. */
export interface PolicyOptions {
  /**
   * Hears of each reload, and of each refused reload. Default: only refused reloads are reported, as warnings of the
   * process.
   */
  logger?: Logger;
  /** Whether to reload when the file changes. This never keeps the process alive. Default: true. */
  watch?: boolean;
}

/** A policy file, for the `policy` option of `createServer` and `createClient`. */
export interface Policy extends PolicySource {
  /** Reads the file again. If the file is bad, this rejects and the old policy stays in force. */
  reload(): Promise<void>;
  /** Stops watching the file. The policy stays in force. */
  close(): void;
}

/**
 * Reads a policy file in YAML or JSON.
 *
 * @throws `INVALID_ARGUMENT`, with the file and line, if the file is bad or cannot be read.
 */
export async function loadPolicy(path: string | URL, options: PolicyOptions = {}): Promise<Policy> {
  checkOptions(options, ['logger', 'watch'], 'loadPolicy');
  const { logger = silentLogger, watch = true } = options;
  checkType(watch, 'boolean', 'loadPolicy: watch');
  if (!isRecord(logger) || typeof logger.info !== 'function' || typeof logger.error !== 'function') {
    throw invalidArgument('loadPolicy: logger must have the methods debug, info, warn and error');
  }
  const file = path instanceof URL && path.protocol === 'file:' ? fileURLToPath(path) : path;
  if (typeof file !== 'string' || file === '') throw invalidArgument('loadPolicy takes the path of a policy file');
  // Only a program that has a policy file pays for loading the YAML parser.
  const { PolicyFile } = await import('./policy-file.js');
  const safe = harmless(logger);
  // A logger that has only `info` and `error` is accepted too.
  if (typeof logger.warn !== 'function') safe.warn = (fields, text) => warnOfProtection(silentLogger, fields, text);
  const policy = new PolicyFile(file, safe);
  await policy.open(watch);
  return policy;
}
