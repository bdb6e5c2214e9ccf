import { InvalidArgumentError, type Command } from 'commander';

/** The option that every subcommand has. */
export interface JsonOption {
  json?: boolean;
}

/** Adds a subcommand with `--json`, and with `help` (notes and examples) after its options. */
export function subcommand(program: Command, name: string, summary: string, help: string): Command {
  return program
    .command(name)
    .description(summary)
    .option('--json', 'print JSON, and errors as JSON on standard error')
    .addHelpText('after', `${help}\nExit codes: see securecall --help`);
}

/** Collects the values of an option that may be repeated. */
export function collect(value: string, earlier: string[] = []): string[] {
  return [...earlier, value];
}

const UNITS_MS = new Map(Object.entries({ ms: 1, s: 1000, m: 60_000, h: 3_600_000, d: 86_400_000 }));

/** Gives milliseconds. */
export function duration(text: string): number {
  const [, amount, unit = ''] = /^(\d{1,9}(?:\.\d+)?)([a-z]+)$/.exec(text) ?? [];
  const unitMs = UNITS_MS.get(unit);
  if (unitMs === undefined) throw new InvalidArgumentError('Write a time with its unit: 500ms, 30s, 5m, 2h or 7d.');
  return Number(amount) * unitMs;
}

/** A duration that a timer can wait for. */
export function timeout(text: string): number {
  const timeoutMs = Math.ceil(duration(text));
  if (timeoutMs === 0 || timeoutMs >= 2 ** 31) throw new InvalidArgumentError('Write a time from 1ms to 24d.');
  return timeoutMs;
}

export function wholeNumber(text: string): number {
  if (!/^\d{1,9}$/.test(text)) throw new InvalidArgumentError('Write a whole number.');
  return Number(text);
}
