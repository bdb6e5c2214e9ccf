import fc from 'fast-check';
import { expect, it } from 'vitest';
import { serveHttp } from './caller.js';

it('refuses a large number that would be rounded, however it is spelt', async () => {
  const { post } = await serveHttp({ echo: (value) => value });
  const spellings = ['9007199254740993.0', '-9007199254740993.00', '9.007199254740993e15', '90071992547409930E-1'];
  for (const text of [...spellings, '9007199254740993e+0', '9007199254740992.5', '{"id":[9007199254740993.0]}']) {
    expect((await post('S/echo', `[${text}]`)).body.reason, text).toBe('malformed-json');
  }
});

it('takes every number as JavaScript, Java and C print it', async () => {
  const { post } = await serveHttp({ echo: (value) => value });
  const numbers = [
    2 ** 53,
    2 ** 64,
    1e21,
    1e23,
    ...fc.sample(fc.double({ min: 1e15, noDefaultInfinity: true, noNaN: true })),
  ];
  const exact = (each) => (Number.isInteger(each) ? `${BigInt(each)}.000000` : each);
  for (const print of [String, (each) => each.toExponential().toUpperCase(), (each) => each.toExponential(16), exact]) {
    expect((await post('S/echo', `[[${numbers.map(print).join()}]]`)).body).toEqual({ result: numbers });
  }
});
