import { isRecord } from '../options.js';

/** The JSON object in these bytes, if they hold one. It gives no error, since the parser's would quote the text. */
export function jsonObjectIn(bytes: Uint8Array): Record<string, unknown> | undefined {
  try {
    const value: unknown = JSON.parse(new TextDecoder().decode(bytes));
    return isRecord(value) ? value : undefined;
  } catch {
    return undefined;
  }
}
