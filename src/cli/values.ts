// A terminal shows values in HTTP's notation, with streams and references added. What is printed can be passed back.
import { RemoteRef } from '../index.js';
import { findRef } from '../references/stub.js';
import { isStream } from '../wire/values/is-stream.js';
import { BAD, DATA_FORMS, NotationReader, type Form } from '../wire/node/read-notation.js';
import * as notation from '../wire/node/write-notation.js';
import type { ValueSettings } from '../wire/values/settings.js';

const FORMS = new Map<string, Form>([
  ...DATA_FORMS,
  ['$stream', ['[1, 2]', (body, reader) => (Array.isArray(body) ? streamOf(reader.list(body)) : BAD)]],
  ['$ref', ['a reference', (body) => RemoteRef.fromJSON(body)]],
]);

const SETTINGS: ValueSettings = {
  limits: { maxDepth: 256, maxMessageBytes: Infinity },
  errors: new Map(),
  types: new Map(),
  strict: false,
  warn: undefined,
  isAttachment: (value) => findRef(value) !== undefined || isStream(value),
};

/** The value that parsed JSON stands for. */
export function fromNotation(json: unknown): unknown {
  return new NotationReader(FORMS, SETTINGS).read(json);
}

/** Gives what JSON can hold of a value. Any stream in the value is read to its end. */
export async function toNotation(value: unknown): Promise<unknown> {
  const reading: Promise<void>[] = [];
  const json = notation.toNotation(value, 'the result', SETTINGS, {
    keepsUndefined: true,
    attachment(index, all) {
      const ref = findRef(all[index]);
      if (ref) return { $ref: ref.toJSON() };
      const items: unknown[] = [];
      reading.push(readInto(items, all[index] as AsyncIterable<unknown>));
      return { $stream: items };
    },
  });
  // The streams are read together, since the sender may feed several streams in step.
  await Promise.all(reading);
  return json;
}

async function readInto(items: unknown[], stream: AsyncIterable<unknown>): Promise<void> {
  for await (const item of stream) items.push(await toNotation(item));
}

function streamOf(items: unknown[]): AsyncIterable<unknown> {
  return {
    [Symbol.asyncIterator]() {
      const iterator = items.values();
      return { next: () => Promise.resolve(iterator.next()) };
    },
  };
}
