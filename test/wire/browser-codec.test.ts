import { isDeepStrictEqual } from 'node:util';
import fc from 'fast-check';
import { Packr } from 'msgpackr';
import { expect, it } from 'vitest';
import * as browser from '../../src/wire/browser-codec.js';
import * as node from '../../src/wire/codec.js';
import { pack } from '../../src/wire/writer.js';

// What the codecs are given. All else has become a tag by then.
const text = fc.string({ unit: 'grapheme', size: 'large' }).filter((each) => !each.startsWith('\ufeff'));
const key = text.filter((each) => !['__proto__', 'constructor'].includes(each));
const number = fc.oneof(fc.double(), fc.maxSafeInteger(), fc.integer()).filter((each) => !Object.is(each, -0));
const large = fc
  .constantFrom(15, 16, 31, 32, 65_535, 65_536)
  .chain((length) =>
    fc.constantFrom('x'.repeat(length), new Uint8Array(length), Array(Math.min(length, 32)).fill(null)),
  );
const { data } = fc.letrec((tie) => ({
  data: fc.oneof(
    { maxDepth: 3 },
    fc.oneof(fc.constantFrom(undefined, null, true, false), number, text, fc.uint8Array(), large),
    fc.array(tie('data'), { maxLength: 4 }),
    fc.dictionary(key, tie('data'), { maxKeys: 4, noNullPrototype: true }),
  ),
}));

it("reads with each end's decoder what securecall and msgpackr write", () => {
  const through = (write, reader, value) => {
    const frame = Uint8Array.from([0xc1, ...write(value), 0xc1]);
    return reader.unpack(frame, 1, frame.length - 1);
  };
  const packr = new Packr({ useRecords: false, variableMapSize: true });
  fc.assert(
    fc.property(data, (value) => {
      // The matchers compare large byte arrays slowly.
      const read = [through(pack, node, value), through(pack, browser, value), through(packr.pack, browser, value)];
      expect(isDeepStrictEqual(read, [value, value, value])).toBe(true);
    }),
  );
});

it('gives a browser byte arrays that show nothing else of their frame, and any depth that the limits allow', () => {
  const bytes = pack(['before', Uint8Array.of(1, 2), 'after']);
  expect(new Uint8Array(browser.unpack(bytes, 0, bytes.length)[1].buffer)).toEqual(Uint8Array.of(1, 2));
  expect(pack(JSON.parse('['.repeat(1000) + ']'.repeat(1000)))).toHaveLength(1000);
});
