const MAX_PRECISION = 100;

/**
 * Whether reading a JSON number would change more than its fraction, however the number is spelt. Past 2^53 a `number`
 * skips whole numbers, so only what a program prints for a `number` is accepted there: its shortest or its exact
 * digits.
 */
export function isRoundedByParsing(literal: string): boolean {
  const value = Math.abs(Number(literal));
  if (!(value > Number.MAX_SAFE_INTEGER)) return false;
  if (value === Infinity) return true;
  if (!/e/i.test(literal)) return ![String(value), String(BigInt(value))].includes(literal.replace(/^-|\.0*$/g, ''));
  const digits = significantDigits(literal);
  const printed = [value.toExponential(), value.toPrecision(Math.min(digits.length, MAX_PRECISION))];
  return !printed.map(significantDigits).includes(digits);
}

function significantDigits(literal: string): string {
  return /[1-9](\d*[1-9])?/.exec(literal.replace('.', ''))![0];
}
