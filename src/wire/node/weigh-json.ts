import { RemoteError } from '../../errors.js';
import { overLimit } from '../problems.js';
import { CONTAINER_WEIGHT, KEY_WEIGHT, MAX_HASHED_LENGTH, VALUE_WEIGHT } from '../scan.js';
import { isRoundedByParsing } from './exact-number.js';

export interface JsonExtent {
  /** About how many bytes of memory the JSON takes once parsed, by the weights of `scan`. */
  readonly weight: number;
  /** Whether a key may start with `$`. */
  readonly mayHoldForms: boolean;
}

// JSON.parse keeps whole-number keys in an array or a hash table, whichever is the smaller.
const INDEX_KEY_WEIGHT = 256;
/** Every number with fewer characters, and no exponent, fits a `number`. */
const UNSAFE_LENGTH = 16;
const QUOTE = 0x22;
const DOLLAR = 0x24;
const PLUS = 0x2b;
const COMMA = 0x2c;
const MINUS = 0x2d;
const POINT = 0x2e;
const COLON = 0x3a;
const BACKSLASH = 0x5c;
const EXPONENT = 0x65;
const OPEN = 0x7b;
const CLOSE = 0x7d;
/** Setting this bit turns a square bracket into a curly bracket, and an E into an e. */
const FOLD = 0x20;

/**
 * Measures JSON text without building it. JSON.parse has no limits of its own, so it is given only what has passed
 * here. JSON.parse still decides whether the text is JSON at all.
 */
export function weighJson(bytes: Buffer, maxDepth: number): JsonExtent {
  const { length } = bytes;
  let weight = length + VALUE_WEIGHT;
  let mayHoldForms = false;
  let depth = 0;
  let longKeys = 0;
  let stringStart = 0;
  let stringLength = 0;
  for (let at = 0; at < length; at++) {
    const byte = bytes[at]!;
    if (byte === QUOTE) {
      stringStart = ++at;
      while (at < length && bytes[at] !== QUOTE) at += bytes[at] === BACKSLASH ? 2 : 1;
      stringLength = at - stringStart;
    } else if (byte === COMMA) weight += VALUE_WEIGHT;
    else if (byte === COLON) {
      // An escape may stand for any character.
      const first = bytes[stringStart]!;
      weight += VALUE_WEIGHT + (isDigit(first) || first === BACKSLASH ? INDEX_KEY_WEIGHT : KEY_WEIGHT);
      mayHoldForms ||= first === DOLLAR || first === BACKSLASH;
      // Long keys are hashed by their length, so each may be compared with all the long keys before it.
      if (stringLength > MAX_HASHED_LENGTH) weight += longKeys++ * stringLength;
    } else if ((byte | FOLD) === OPEN) {
      depth++;
      if (depth > maxDepth) throw overLimit('maxDepth', maxDepth, 'a value is nested too deeply');
      weight += VALUE_WEIGHT + CONTAINER_WEIGHT;
    } else if ((byte | FOLD) === CLOSE) depth = Math.max(depth - 1, 0);
    else if (isDigit(byte)) at = endOfNumber(bytes, at) - 1;
  }
  return { weight, mayHoldForms };
}

function isDigit(byte: number): boolean {
  return byte >= 0x30 && byte <= 0x39;
}

/** Refuses a number that JSON.parse would silently make infinite, or a whole number that it would silently round. */
function endOfNumber(bytes: Buffer, start: number): number {
  let hasExponent = false;
  let end = start;
  for (; end < bytes.length; end++) {
    const byte = bytes[end]!;
    if ((byte | FOLD) === EXPONENT) hasExponent = true;
    else if (!isDigit(byte) && byte !== POINT && byte !== PLUS && byte !== MINUS) break;
  }
  if (!hasExponent && end - start < UNSAFE_LENGTH) return end;
  if (!isRoundedByParsing(bytes.toString('latin1', start, end))) return end;
  const message = 'a number is too large for JavaScript to hold exactly; write {"$bigint":"…"}';
  throw new RemoteError('INVALID_ARGUMENT', message, { reason: 'malformed-json' });
}
