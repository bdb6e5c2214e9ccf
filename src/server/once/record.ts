// This file defines a record's name and content. Both are a stored format, and a change would make a key run again.
import { createHash } from 'node:crypto';
import type { Proof } from '../../access/login.js';
import type { KeptAnswer } from '../../calls/answer-keeper.js';
import { stableName } from '../../constraints/principal.js';
import type { ExportedMethod } from '../../exports/exported-object.js';
import { invalidArgument, isRecord } from '../../support/options.js';
import { unpack } from '../../wire/codec.js';
import { failureHead, parseFailure } from '../../wire/failure.js';
import { Flag } from '../../wire/protocol.js';
import { scan } from '../../wire/scan.js';
import { dataOf, encode, type Payload } from '../../wire/values/payload.js';
import type { ValueSettings } from '../../wire/values/settings.js';
import { pack } from '../../wire/writer.js';

/** The digests that all the calls of one login to one method share. */
export interface RequesterDigests {
  /** The digest of the caller's name. */
  readonly caller: string;
  /** The digest of the service, the method and the caller's name. */
  readonly scope: string;
  /** The digest of the scope and the names of the actors. */
  readonly fingerprint: string;
}

const VERSION = 1;
const Stored = { RESULT: 0, FAILURE: 1 } as const;
/** The header holds the version, what is stored, and whether the value holds tags. */
const HEADER_BYTES = 3;
const MAX_FAILURE_DEPTH = 16;
const NO_BYTES = new Uint8Array(0);

const requesters = new WeakMap<Proof, WeakMap<ExportedMethod, RequesterDigests>>();

export function requesterOf(proof: Proof, method: ExportedMethod): RequesterDigests {
  let byMethod = requesters.get(proof);
  if (!byMethod) {
    byMethod = new WeakMap();
    requesters.set(proof, byMethod);
  }
  let requester = byMethod.get(method);
  if (!requester) {
    const name = stableName(proof.caller.principals);
    const scope = digest([method.object.name, method.name, name]);
    requester = { caller: digest([name]), scope, fingerprint: digest([scope, proof.hops.map(stableName)]) };
    byMethod.set(method, requester);
  }
  return requester;
}

export function idOfChosenKey({ scope }: RequesterDigests, key: string): string {
  return digest([scope, key]);
}

/**
 * Gives the same fingerprint for equal arguments, whichever carrier brought them and in whatever order their fields
 * stand.
 */
export function fingerprintOf(
  { fingerprint }: RequesterDigests,
  args: readonly unknown[],
  values: ValueSettings,
): string {
  const given = args.slice(0, args.findLastIndex((arg) => arg !== undefined) + 1);
  const payload = encode(given, 'args', values);
  if (payload.attachments)
    throw invalidArgument('a call with an idempotency key can take only data: no stream, callback or remote object');
  const asked = createHash('sha256')
    .update(fingerprint)
    .update(pack(canonical(dataOf(payload))))
    .digest('base64url');
  payload.buffer?.release();
  return asked;
}

function digest(parts: readonly unknown[]): string {
  return createHash('sha256').update(JSON.stringify(parts)).digest('base64url');
}

/** Sorts the fields of decoded data, drops those that are `undefined`, and takes a Buffer for its bytes. */
function canonical(data: unknown): unknown {
  if (Array.isArray(data)) return data.map(canonical);
  if (!isRecord(data) || data instanceof Uint8Array) return data;
  if (Array.isArray(data.$) && data.$[0] === 'buffer') return data.$[1];
  const fields = Object.entries(data).filter(([, value]) => value !== undefined);
  return { fields: fields.sort(([a], [b]) => (a < b ? -1 : 1)).map(([key, value]) => [key, canonical(value)]) };
}

/** A short answer is written to Node's pool of buffers, since a buffer of its own would cost a tenth of the call. */
export function writeAnswer({ failure, payload }: KeptAnswer): Uint8Array {
  const head = failure ? pack(failureHead(failure)) : NO_BYTES;
  const body = payload?.bytes ?? NO_BYTES;
  const bytes = Buffer.allocUnsafe(HEADER_BYTES + head.length + body.length);
  bytes[0] = VERSION;
  bytes[1] = failure ? Stored.FAILURE : Stored.RESULT;
  bytes[2] = payload && payload.flags & Flag.TAGGED ? 1 : 0;
  if (failure) bytes.set(head, HEADER_BYTES);
  bytes.set(body, HEADER_BYTES + head.length);
  return bytes;
}

/** Throws if a later release wrote the answer, or if it is damaged. */
export function readAnswer(bytes: Uint8Array): KeptAnswer {
  const [version, stored, tagged] = bytes;
  if (version !== VERSION || (stored !== Stored.RESULT && stored !== Stored.FAILURE))
    throw new Error(`a stored answer has version ${version}, and this release reads version ${VERSION}`);
  const payloadFrom = (start: number): Payload => {
    if (scan(bytes, start, bytes.length, Infinity).end !== bytes.length) throw new Error('a stored answer is damaged');
    const parts = { attachments: undefined, records: undefined, buffer: undefined, withoutOptionalTags: undefined };
    return { ...parts, bytes: bytes.subarray(start), flags: tagged ? Flag.TAGGED : 0 };
  };
  if (stored === Stored.RESULT) return { payload: payloadFrom(HEADER_BYTES) };
  const { end } = scan(bytes, HEADER_BYTES, bytes.length, MAX_FAILURE_DEPTH);
  const failure = parseFailure(unpack(bytes, HEADER_BYTES, end));
  return end < bytes.length ? { failure, payload: payloadFrom(end) } : { failure };
}
