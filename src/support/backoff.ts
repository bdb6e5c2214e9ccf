/** The wait after a number of failures in a row: doubling up to a cap, and jittered so that peers spread out. */
export function backoffMs(failures: number, firstMs: number, capMs: number): number {
  const ceiling = Math.min(capMs, firstMs * 2 ** Math.max(failures - 1, 0));
  return ceiling * (0.5 + Math.random() / 2);
}

// One mistaken header must not keep a program away for hours.
const LONGEST_WAIT_MS = 5 * 60_000;

/** The wait that an HTTP answer asks for with `Retry-After` (RFC 9110), or 0 if it asks for none that can be read. */
export function retryAfterMs(headers: { 'retry-after'?: string; date?: string }, now: number): number {
  const text = headers['retry-after']?.trim() ?? '';
  // A date is by the sender's clock, so the wait is measured from the sender's own `Date` header.
  const waitMs = /^\d+$/.test(text) ? Number(text) * 1000 : timeOf(text) - (timeOf(headers.date ?? '') || now);
  return waitMs > 0 ? Math.min(waitMs, LONGEST_WAIT_MS) : 0;
}

// Every form of HTTP date starts with a day and is in GMT, though the oldest form does not say so.
function timeOf(date: string): number {
  return /^[a-z]{3}/i.test(date) ? Date.parse(date.endsWith('GMT') ? date : `${date} GMT`) : NaN;
}
