// All that the command prints goes through here, so that no peer's text can steer a terminal.
import { once } from 'node:events';
import { printable } from '../support/text.js';

// JSON.stringify escapes only the first 32 controls. A line break that it leaves is part of the layout.
const INVISIBLE = /(?!\n)[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

const escape = (unit: string): string => `\\u${unit.charCodeAt(0).toString(16).padStart(4, '0')}`;

export function safeJson(value: unknown, indent = 0): string {
  return JSON.stringify(value, null, indent).replace(INVISIBLE, (found) => found.split('').map(escape).join(''));
}

/** Prints JSON that is to be saved with `>`. Windows PowerShell reads a command's output in a code page, which spoils all but ASCII. */
export function printAsciiJson(value: unknown, indent: number): void {
  process.stdout.write(`${JSON.stringify(value, null, indent).replace(/[^\n -~]/g, escape)}\n`);
}

function safeLines(lines: readonly string[]): string {
  return lines.map((line) => `${printable(line, Infinity)}\n`).join('');
}

export function print(lines: readonly string[]): void {
  process.stdout.write(safeLines(lines));
}

/** Prints on standard error. */
export function remark(lines: readonly string[]): void {
  process.stderr.write(safeLines(lines));
}

/** Resolves when the reader is ready for more. */
export async function printJson(value: unknown, indent = 0): Promise<void> {
  if (!process.stdout.write(`${safeJson(value, indent)}\n`)) await once(process.stdout, 'drain');
}

/** Lines of aligned columns. */
export function table(rows: readonly (readonly string[])[]): string[] {
  const cells = rows.map((row) => row.map((cell) => printable(cell, Infinity)));
  const widths = (cells[0] ?? []).map((_, at) => cells.reduce((most, row) => Math.max(most, row[at]!.length), 0));
  return cells.map((row) =>
    row
      .map((cell, at) => cell.padEnd(widths[at]!))
      .join('  ')
      .trimEnd(),
  );
}

/** Gives a count with its noun, such as "1 error" or "2 errors". */
export function count(amount: number, one: string, many = `${one}s`): string {
  return `${amount} ${amount === 1 ? one : many}`;
}

/** A moment in UTC, to the second. */
export function moment(epochMs: number): string {
  const date = new Date(epochMs);
  return Number.isNaN(date.getTime()) ? 'an unknown time' : date.toISOString().replace(/\.\d+Z$/, 'Z');
}
