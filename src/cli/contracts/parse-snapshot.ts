// This file reads a stored snapshot. Anything unknown is refused, since skipping it could hide a break.
import { invalidArgument, isRecord } from '../../support/options.js';
import { printable } from '../../support/text.js';
import { own, patternOf, recursions, valueOf, type Shape, type ShapeOf } from './shape.js';
import { FORMAT, VERSION, type Snapshot } from './snapshot.js';

/** Throws the path of what is wrong. `around` holds the recursive shapes that enclose the value. */
type Rule = (value: unknown, path: string, around: readonly ShapeOf<'recursive'>[]) => void;

const MAX_PATH_LENGTH = 10_000;

class Damaged extends Error {}

const is =
  (test: (value: unknown) => boolean): Rule =>
  (value, path) => {
    try {
      if (test(value) && path.length <= MAX_PATH_LENGTH) return;
    } catch {
      // A pattern or a literal did not parse, which is reported below.
    }
    throw new Damaged(path);
  };
const text = is((value) => typeof value === 'string');
const number = is(Number.isFinite);
const flag = is((value) => value === true);
const bound = is((value) => Number.isFinite(value) || (typeof value === 'string' && /^-?\d+$/.test(value)));

const listOf =
  (item: Rule): Rule =>
  (value, path, around) => {
    is(Array.isArray)(value, path, around);
    (value as unknown[]).forEach((each, index) => item(each, `${path}[${index}]`, around));
  };

const tableOf =
  (entry: Rule): Rule =>
  (value, path, around) => {
    is(isRecord)(value, path, around);
    for (const [key, each] of Object.entries(value as object)) entry(each, `${path}.${key}`, around);
  };

const recordOf =
  (required: Record<string, Rule>, optional: Record<string, Rule> = {}): Rule =>
  (value, path, around) => {
    is(isRecord)(value, path, around);
    for (const key of new Set([...Object.keys(required), ...Object.keys(value as object)])) {
      const rule = own(required, key) ?? own(optional, key) ?? is(() => false);
      rule(own(value as Record<string, unknown>, key), `${path}.${key}`, around);
    }
  };

const shape: Rule = (value, path, around) => {
  is((given) => isRecord(given) && Object.hasOwn(SHAPES, given.type as string))(value, path, around);
  const given = value as Shape;
  const [required, optional] = SHAPES[given.type];
  const rule = recordOf({ type: text, ...required }, { checks: listOf(code), ...optional });
  rule(value, path, given.type === 'recursive' ? [given, ...around] : around);
  if (given.type !== 'again') return;
  const whole = around.find(({ name }) => name === given.name);
  if (!whole) throw new Damaged(`${path}.name`);
  recursions.set(given, whole);
};

const pattern = is((value) => typeof value === 'string' && patternOf(value) instanceof RegExp);
const primitive = is(
  (value) => typeof value === 'string' && typeof (valueOf({ type: 'literal', value }) ?? 0) !== 'object',
);
const code = recordOf({ name: text }, { pattern, source: text, hidden: text });
const bounds = { min: bound, max: bound, above: bound, below: bound };
const entries = { key: shape, value: shape };
const unlisted: Rule = (value, ...rest) =>
  value === 'drop' || value === 'refuse' ? undefined : recordOf(entries)(value, ...rest);

const SHAPES: Record<Shape['type'], [required: Record<string, Rule>, optional?: Record<string, Rule>]> = {
  any: [{}],
  literal: [{ value: primitive }, { default: text, gives: shape }],
  string: [{}, { ...bounds, countsCodePoints: flag }],
  number: [{}, { ...bounds, finite: flag, integer: flag, multipleOf: listOf(number), forgivesRounding: flag }],
  bigint: [{}, bounds],
  date: [{}, bounds],
  instance: [{ class: text }],
  array: [{}, { ...bounds, items: listOf(shape), rest: shape, dropsMore: flag }],
  object: [{ fields: tableOf(recordOf({ shape }, { optional: flag, default: text })), unlisted }, { passesOn: flag }],
  map: [entries, bounds],
  set: [{ value: shape }, bounds],
  union: [{ of: listOf(shape) }],
  transform: [{ from: shape, code, to: shape }],
  recursive: [{ name: text, of: shape }],
  again: [{ name: text }],
  other: [{ name: text, parts: listOf(shape) }],
  unreadable: [{ why: text }],
};

const value: Rule = (given, ...rest) => {
  const kinds: Record<string, Rule>[] = [
    { stream: value },
    { callback: method },
    { object: text, methods: tableOf(method) },
  ];
  const kind = kinds.find((each) => isRecord(given) && Object.keys(each)[0]! in given);
  recordOf(kind ?? { data: shape })(given, ...rest);
};

const method: Rule = recordOf(
  { args: listOf(value) },
  {
    params: listOf(text),
    result: value,
    errors: tableOf(recordOf({}, { extends: text, status: number, fields: shape })),
    idempotent: flag,
    once: flag,
    resume: text,
  },
);

/** `what` names the file in errors. */
export function parseSnapshot(json: unknown, what: string): Snapshot {
  if (!isRecord(json) || json.format !== FORMAT) {
    throw invalidArgument(`${what} is no snapshot of contracts; make one with "securecall contract snapshot"`);
  }
  if (typeof json.version === 'number' && json.version !== VERSION) {
    throw invalidArgument(
      `${what} has a version that this release cannot read, which reads ${VERSION}; upgrade securecall`,
    );
  }
  try {
    recordOf({ format: text, version: number, contracts: tableOf(tableOf(method)) })(json, '', []);
  } catch (error) {
    if (!(error instanceof Damaged || error instanceof RangeError)) throw error;
    const place =
      error instanceof Damaged ? printable(error.message.slice(1), 300) : 'a part that is nested too deeply';
    throw invalidArgument(`${what} is damaged at ${place}; restore it, or make it again from the release's source`);
  }
  return json as unknown as Snapshot;
}
