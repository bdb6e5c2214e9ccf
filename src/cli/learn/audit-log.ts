// This file reads audit events out of logs, one line at a time.
import { createReadStream } from 'node:fs';
import { pipeline, Readable } from 'node:stream';
import { createGunzip } from 'node:zlib';
import { encodingOf, ENCODING_SAMPLE_BYTES } from '../../credentials/files/text.js';
import type { AuditEvent } from '../../server/gate/audit.js';
import { isRecord, isStringList } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { unreadable } from '../files.js';

const MAX_LINE_LENGTH = 1024 * 1024;
const DECISIONS: readonly unknown[] = ['allowed', 'refused', 'would-refuse'];
// This pattern also matches an event that was pretty-printed, cut short, or put into a string.
const HINT_OF_EVENT = /(?:principals|decision)\\*["']?\s*[:=]/;

export type LoggedEvent = Pick<AuditEvent, 'principals' | 'actors' | 'object' | 'method' | 'decision'>;

const NO_EVENT =
  'an event must be a whole line of JSON, or stand under "audit" in one; is it cut short, or after a timestamp?';
const MIXED = "the log mixes UTF-8 and UTF-16, as after Windows PowerShell's >>; give each part as a file of its own";
const DAMAGED = 'a name there is not UTF-8 or UTF-16, and is not listed; save the log as UTF-8';

/** `path` is a file, or `-` for standard input. Gives a warning for each kind of line that could not be read. */
export async function readAuditLog(path: string, take: (event: LoggedEvent) => void): Promise<string[]> {
  const faults = new Map<string, { count: number; first: number }>();
  let [number, events] = [0, 0];
  const note = (fault: string): void => {
    const { count = 0, first = number } = faults.get(fault) ?? {};
    faults.set(fault, { count: count + 1, first });
  };
  for await (const lines of linesOf(textOf(path))) {
    for (const line of lines) {
      number++;
      const found = readLine(line);
      if (typeof found === 'string') note(found);
      if (typeof found !== 'object') continue;
      events++;
      take(found);
      if (line.includes('\uFFFD') && [found.principals, found.actors].join().includes('\uFFFD')) note(DAMAGED);
    }
  }
  if (faults.size + events === 0) return [`${nameOfLog(path)} holds no audit event`];
  return [...faults].map(([fault, { count, first }]) => {
    const lines = count === 1 ? `line ${first}` : `line ${first} and ${count - 1} more`;
    return `${fault === DAMAGED ? 'check' : 'skipped'} ${lines} of ${nameOfLog(path)}: ${fault}`;
  });
}

/**
 * Gives the event in a line, or the reason why the event cannot be read, or nothing if the line seems to hold no event.
 */
function readLine(line: string): LoggedEvent | string | undefined {
  const text = line.replaceAll('\0', '');
  if (!HINT_OF_EVENT.test(text)) {
    // UTF-8 that is read as UTF-16 looks like Chinese.
    const isMisread = /[\u2000-\uffff]{4}/.test(line) && HINT_OF_EVENT.test(Buffer.from(line, 'utf16le').toString());
    return isMisread ? MIXED : undefined;
  }
  // This is UTF-16 that was read as UTF-8. Dropping the zeros restores ASCII, but any other letter turns into two wrong
  // letters.
  if (text !== line && !HINT_OF_EVENT.test(line) && /[^\0]{2}/.test(line)) return MIXED;
  return eventIn(text) ?? NO_EVENT;
}

function nameOfLog(path: string): string {
  return path === '-' ? 'standard input' : quoted(path);
}

/**
 * An event is a whole line, or stands under `audit` in a logger's record. Events are looked for nowhere else, since the
 * rest of a log may quote a caller, who must not be able to write itself into the policy.
 */
function eventIn(line: string): LoggedEvent | undefined {
  let record: unknown;
  try {
    record = JSON.parse(line.trim());
  } catch {
    return undefined;
  }
  return isRecord(record) ? [record, record.audit].find(isEvent) : undefined;
}

function isEvent(value: unknown): value is LoggedEvent {
  if (!isRecord(value) || !DECISIONS.includes(value.decision)) return false;
  const isName = (name: unknown): boolean =>
    value.decision === 'refused' ? typeof (name ?? '') === 'string' : typeof name === 'string' && name !== '';
  return isStringList(value.principals) && isStringList(value.actors) && isName(value.object) && isName(value.method);
}

/** Keeps only the start of a line that is too long. */
async function* linesOf(texts: AsyncIterable<string>): AsyncGenerator<string[]> {
  let rest = '';
  let endedInReturn = false;
  for await (const text of texts) {
    if (text === '') continue;
    // A log that was truncated under its writer starts with a run of zeros.
    const lines = text
      .slice(endedInReturn && text.startsWith('\n') ? 1 : 0)
      .replace(/\0{2,}/g, '')
      .split(/\r(?:\0?\n)?|\n/);
    endedInReturn = text.endsWith('\r');
    lines[0] = rest.length > MAX_LINE_LENGTH ? rest : rest + lines[0];
    rest = lines.pop()!;
    yield lines;
  }
  yield [rest];
}

async function* textOf(path: string): AsyncGenerator<string> {
  try {
    let [start, chunks] = await peek(path === '-' ? process.stdin : createReadStream(path));
    if (start[0] === 0x1f && start[1] === 0x8b) {
      // The callback can ignore a failure, which also reaches the reader of the last stream.
      [start, chunks] = await peek(pipeline(Readable.from(chunks), createGunzip(), () => undefined));
    }
    const decoder = new TextDecoder(encodingOf(start));
    for await (const chunk of chunks) yield decoder.decode(chunk, { stream: true });
    yield decoder.decode();
  } catch (error) {
    throw unreadable(nameOfLog(path), error);
  }
}

/** Gives the first bytes of a stream, and the whole stream including those bytes. */
async function peek(stream: AsyncIterable<Buffer>): Promise<[Buffer, AsyncIterable<Buffer>]> {
  const chunks = stream[Symbol.asyncIterator]();
  let start = Buffer.alloc(0);
  while (start.length < ENCODING_SAMPLE_BYTES) {
    const next = await chunks.next();
    if (next.done) break;
    start = Buffer.concat([start, next.value]);
  }
  async function* all(): AsyncGenerator<Buffer> {
    yield start;
    yield* { [Symbol.asyncIterator]: () => chunks };
  }
  return [start, all()];
}
