import { expect } from 'vitest';

/** Values that JSON lacks: how the command and HTTP write each, and what a method receives. */
export const NOTATION_PAIRS = [
  [{ $bigint: '-123456789012345678901234567890' }, -123456789012345678901234567890n],
  [{ $bytes: 'AP8=' }, Buffer.of(0, 255)],
  [{ $binary: ['Int16Array', 'AQACAA=='] }, Int16Array.of(1, 2)],
  [{ $url: 'https://example.com/' }, new URL('https://example.com/')],
  [{ $date: '2030-01-31T12:00:00.000Z' }, new Date('2030-01-31T12:00:00Z')],
  [{ $map: [[{ $bigint: '1' }, { $set: ['a'] }]] }, new Map([[1n, new Set(['a'])]])],
  [
    [{ $number: 'NaN' }, { $number: '-0' }, { $undefined: true }, null],
    [NaN, -0, undefined, null],
  ],
  [{ $number: '-Infinity' }, -Infinity],
  [{ $object: { $bigint: 'plain' } }, { $bigint: 'plain' }],
  [{ $object: { $: ['bigint', 'ff'] } }, { $: ['bigint', 'ff'] }],
  [JSON.parse('{"__proto__":1,"$a":2}'), JSON.parse('{"__proto__":1,"$a":2}')],
  [{ $error: { name: 'Oops', message: 'no', code: 7 } }, expect.objectContaining({ name: 'Oops', code: 7 })],
  [-5, -5],
];
