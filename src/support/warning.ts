import { shared } from './copies.js';
import { silentLogger, type Logger } from './logger.js';
import { remember } from './remember.js';
import { printable } from './text.js';

const MAX_REMEMBERED_WARNINGS = 1024;
const emitted = shared('warnings', () => new Map<string, true>());

interface Host {
  process?: { emitWarning?(text: string, type: string): void };
  console?: { warn(text: string): void };
}

/**
 * Says that a protection does not apply as it was configured. Such a warning must reach someone, so without a logger
 * it becomes a warning of the process, once for each text.
 */
export function warnOfProtection(
  logger: Logger,
  fields: object,
  message: string,
  level: 'warn' | 'error' = 'warn',
): void {
  // `loadPolicy` takes a logger that has only `info` and `error`.
  if (logger !== silentLogger && typeof logger[level] === 'function') return logger[level](fields, message);
  const details = JSON.stringify(fields);
  const text = printable(details === '{}' ? message : `${message} ${details}`, 2000);
  if (emitted.has(text)) return;
  remember(emitted, text, true, MAX_REMEMBERED_WARNINGS);
  const host = globalThis as Host;
  if (host.process?.emitWarning) host.process.emitWarning(text, 'SecurecallWarning');
  else host.console?.warn(`SecurecallWarning: ${text}`);
}
