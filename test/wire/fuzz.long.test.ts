// Vitest fails the run on any unhandled rejection or uncaught exception, and a hang runs into the time limit.
import fc from 'fast-check';
import { pack, Packr } from 'msgpackr';
import { parseConstraint, RemoteError, RemoteRef } from 'securecall';
import { afterEach, describe, expect, it } from 'vitest';
import { unpack } from '../../src/wire/codec.js';
import { scan } from '../../src/wire/scan.js';
import { Flag, Kind, message, rawClient, rawServer, verbatim } from '../support/raw-peer.js';
import { numRuns } from '../support/seed.js';
import { AT_REST, startClient, startServer } from '../support/world.js';
import {
  anything,
  constraintLike,
  damaged,
  frameOf,
  messagePackLike,
  referenceLike,
  tagLike,
} from './hostile-input.js';

const builtIns = () =>
  [Object, Array, Function, Error, Map, Set].map(({ prototype }) => Reflect.ownKeys(prototype).map(String));
const pristine = builtIns();
afterEach(() => expect(builtIns()).toEqual(pristine));

/** Gives what `parse` gives, or nothing if it refused in good order. Counts both, since a search needs to meet both. */
function judge(codes: string[]) {
  const counts = { accepted: 0, refused: 0 };
  function attempt(parse) {
    let parsed;
    try {
      parsed = parse();
    } catch (error) {
      if (!(error instanceof RemoteError) || !codes.includes(error.code)) throw error;
      if (!/^\P{Cc}{1,3000}$/u.test(error.message)) throw new Error('unfit to print', { cause: error });
      return void counts.refused++;
    }
    counts.accepted++;
    return parsed;
  }
  const expectBoth = () => expect(Math.min(counts.accepted, counts.refused)).toBeGreaterThan(numRuns / 2);
  return { attempt, expectBoth };
}
const MANY = { numRuns: 10 * numRuns };

it('reads any constraint as one that survives writing, or refuses it', () => {
  const { attempt, expectBoth } = judge(['INVALID_ARGUMENT']);
  const property = fc.property(constraintLike, (json) => {
    const written = JSON.stringify(attempt(() => parseConstraint(json)));
    if (written) expect(JSON.stringify(parseConstraint(JSON.parse(written)))).toBe(written);
  });
  fc.assert(property, MANY);
  expectBoth();
});

it('reads any reference as one that survives writing, or refuses it', () => {
  const { attempt, expectBoth } = judge(['INVALID_ARGUMENT']);
  const property = fc.property(referenceLike, (json) => {
    const ref = attempt(() => RemoteRef.fromJSON(json));
    if (!ref) return;
    expect(JSON.stringify(RemoteRef.fromJSON(JSON.parse(JSON.stringify(ref))))).toBe(JSON.stringify(ref));
    expect(ref.remoteToString()).not.toMatch(/\p{Cc}/u);
  });
  fc.assert(property, MANY);
  expectBoth();
});

const FORMS = { maps: false, records: true, 'shared shapes': [['a'], ['a', 'b'], []] };

it.each(Object.entries(FORMS))('gives the decoder only whole values that it reads the same way: %s', (_, records) => {
  const { attempt, expectBoth } = judge(['PROTOCOL_ERROR', 'LIMIT_EXCEEDED']);
  const count = (value) =>
    typeof value === 'object' && value ? Object.values(value).reduce((sum, item) => sum + count(item), 1) : 1;
  const known = Array.isArray(records) ? records : undefined;
  const encode = records === true ? new Packr({ useRecords: true }).pack : pack;
  const rows = fc.array(fc.dictionary(fc.constantFrom('a', 'b'), fc.nat(0x7f)), { maxLength: 4 });
  const wellFormed = fc.oneof(fc.jsonValue(), rows).map((value) => [...encode(value)]);
  const property = fc.property(fc.oneof(messagePackLike, damaged(wellFormed)), (input) => {
    const bytes = Uint8Array.from(input);
    const end = attempt(() => scan(bytes, 0, bytes.length, 8, records))?.end;
    if (end === undefined) return;
    expect(end).toBeLessThanOrEqual(bytes.length);
    try {
      // The decoder throws if the value ends anywhere else.
      expect(count(unpack(bytes, 0, end, false, known))).toBeLessThanOrEqual(end);
    } catch (error) {
      expect(error.message).toMatch(/^Invalid property type/);
    }
  });
  fc.assert(property, MANY);
  expectBoth();
});

describe('over a real connection', () => {
  const kind = fc.oneof(fc.integer({ min: 1, max: 19 }), fc.nat(255));
  const id = fc.oneof(fc.nat(3), fc.constant(0xffffffff));
  const failure = fc.record(
    {
      code: fc.oneof(
        fc.constantFrom('UNAUTHENTICATED', 'UNAVAILABLE', 'NO_SUCH_OBJECT', 'DOWNSTREAM_FAILED'),
        anything,
      ),
      message: fc.string({ unit: 'binary' }),
      outcome: fc.constantFrom('not-run', 'ran', 7),
      thrown: fc.boolean(),
      hints: fc.oneof(anything, fc.record({ require: fc.array(constraintLike, { maxLength: 2 }) })),
    },
    { requiredKeys: ['message'] },
  );
  const value = fc.oneof(anything, tagLike, failure, fc.nat(100_000), messagePackLike.map(verbatim));
  const attachments = fc.array(
    fc.oneof(
      fc.tuple(fc.constantFrom('ref', 'loan'), referenceLike),
      fc.tuple(fc.constant('stream'), id),
      fc.array(anything, { maxLength: 2 }),
    ),
    { maxLength: 3 },
  );
  const stray = fc.tuple(kind, id, fc.array(value, { maxLength: 2 }), fc.nat(63)).map((parts) => message(...parts));
  /** What follows the head of a call, or makes up a result, and the flags for it. */
  const contents = (body) =>
    fc.oneof(
      fc.tuple(fc.tuple(body), fc.constantFrom(0, Flag.TAGGED)),
      fc.tuple(fc.tuple(attachments, body), fc.constant(Flag.TAGGED | Flag.ATTACHMENTS)),
    );

  it('a server answers or closes with a typed error, keeps serving, and is left holding nothing', async () => {
    const errors = [];
    const logger = { debug() {}, info() {}, warn() {}, error: (...logged) => errors.push(logged) };
    const server = await startServer({ logger, identity: undefined, trust: undefined, tls: false });
    const impl = {
      echo: (first) => first,
      async *items() {
        yield* [1, 2];
      },
    };
    const ref = server.exportObject(impl, { allow: 'anyone', methods: { echo: {}, items: {} } });
    const bystander = await rawClient(server);
    const head = fc.oneof(
      { weight: 5, arbitrary: fc.constantFrom('echo', 'items').map((method) => [0, ref.toJSON().object, method]) },
      { weight: 1, arbitrary: fc.tuple(id, fc.constant(ref.toJSON().object), anything, anything, anything) },
    );
    const call = fc
      .tuple(id, head, contents(fc.oneof(fc.tuple(tagLike), fc.tuple(anything), value)))
      .map(([callId, first, [rest, flags]]) => message(Kind.CALL, callId, [first, ...rest], flags));

    const seen = new Set();
    const property = fc.asyncProperty(frameOf(fc.oneof(call, stray)), async (frame) => {
      const peer = await rawClient(server);
      peer.sendFrame(frame);
      await peer.settled().catch(() => undefined);
      peer.terminate();
      for (const { kind, values } of peer.unread) {
        if (kind === Kind.RESULT) seen.add('RESULT');
        if ((kind === Kind.ERROR || kind === Kind.CLOSE) && !values[0].thrown) seen.add(`${kind} ${values[0].code}`);
      }
      expect([...seen].filter((each) => each.endsWith('INTERNAL'))).toEqual([]);
      expect(errors).toEqual([]);
      expect(await bystander.call(ref, 'echo', [1])).toEqual({ result: 1 });
    });
    await fc.assert(property, { numRuns: 2 * numRuns });
    expect([...seen]).toEqual(
      expect.arrayContaining(['RESULT', `${Kind.ERROR} PROTOCOL_ERROR`, `${Kind.CLOSE} PROTOCOL_ERROR`]),
    );
    await expect.poll(() => server.stats()).toEqual({ ...AT_REST, connections: 1, logins: 0 });
  });

  it('a client settles its call, whatever comes back, and is left holding nothing', async () => {
    let reply;
    const errors = [];
    const logger = { debug() {}, info() {}, warn() {}, error: (...logged) => errors.push(logged) };
    const answer = (peer) => () => (peer.sendFrame(reply), peer.ws.close());
    const raw = await rawServer({ onPeer: (peer) => peer.next(Kind.CALL).then(answer(peer), () => undefined) });
    const client = await startClient(undefined, { logger, maxBackoffMs: 1, timeoutMs: Infinity });
    const result = contents(value).map(([values, flags]) => message(Kind.RESULT, 1, values, flags));
    const error = fc.tuple(failure, tagLike).map((values) => message(Kind.ERROR, 1, values, Flag.TAGGED));

    const seen = new Set();
    const property = fc.asyncProperty(frameOf(fc.oneof(result, error, stray)), async (frame) => {
      reply = frame;
      const call = client.stub(RemoteRef.fromJSON(raw.reference())).ask(() => 'a callback');
      await call.then(
        () => seen.add('answered'),
        (thrown) => {
          expect(['ran', 'not-run', 'unknown']).toContain(thrown.outcome);
          expect(thrown.message).not.toMatch(/\p{Cc}/u);
          seen.add(thrown.code);
        },
      );
      await expect.poll(() => client.stats(), { interval: 1 }).toEqual({ ...AT_REST, connections: 0, logins: 0 });
      expect(errors).toEqual([]);
    });
    await fc.assert(property);
    expect([...seen]).toEqual(expect.arrayContaining(['answered', 'PROTOCOL_ERROR', 'CONNECTION_LOST']));
  });
});
