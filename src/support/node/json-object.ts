import { isRecord } from '../options.js';

/**
 * Gives the JSON object in these bytes, if they hold one. The parser's error is dropped, since it would quote the text.
 */
export function jsonObjectIn(bytes: Uint8Array): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(new TextDecoder().decode(bytes));
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}
