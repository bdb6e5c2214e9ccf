import { messageOf } from '../errors.js';
import { shared } from './copies.js';
import { silentLogger, type Logger } from './logger.js';
import { guarded } from './maybe-async.js';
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
  if (logger !== silentLogger) return logger[level](fields, message);
  warnProcess(fields, message);
}

/** Wraps the application's logger, so that a logger which throws or rejects fails no call and ends no process. */
export function harmless(logger: Logger, moreFields: () => object | undefined = () => undefined): Logger {
  if (logger === silentLogger) return logger;
  const failed = (error: unknown): void => warnProcess({}, `the logger failed, so lines are lost: ${messageOf(error)}`);
  const at = (level: keyof Logger) => (fields: object, message: string) =>
    guarded(() => logger[level]({ ...fields, ...moreFields() }, message), failed);
  return { debug: at('debug'), info: at('info'), warn: at('warn'), error: at('error') };
}

function warnProcess(fields: object, message: string): void {
  const details = JSON.stringify(fields);
  const text = printable(details === '{}' ? message : `${message} ${details}`, 2000);
  if (emitted.has(text)) return;
  remember(emitted, text, true, MAX_REMEMBERED_WARNINGS);
  const host = globalThis as Host;
  if (host.process?.emitWarning) host.process.emitWarning(text, 'SecurecallWarning');
  else host.console?.warn(`SecurecallWarning: ${text}`);
}
