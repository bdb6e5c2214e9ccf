import { isRecord } from '../support/options.js';

export const SUBPROTOCOL = 'securecall.v1';

/** The kinds of message. docs/reference/protocol.md says what each one holds. */
export const Kind = {
  WELCOME: 1,
  LOGIN: 2,
  LOGGED_IN: 3,
  LOGOUT: 4,
  CALL: 5,
  RESULT: 6,
  ERROR: 7,
  CANCEL: 8,
  ITEM: 9,
  END: 10,
  CREDIT: 11,
  STOP: 12,
  RELEASE: 13,
  PING: 14,
  PONG: 15,
  GOAWAY: 16,
  CLOSE: 17,
  HELLO: 18,
  SHAPE: 19,
  READY: 128,
  CONFIRM: 136,
  CONFIRMED: 137,
} as const;

/** A receiver skips an unknown kind from this number up, and answers a lower unknown kind with an error. */
export const FIRST_IGNORABLE_KIND = 128;

export const Flag = {
  /** The body holds tagged values. */
  TAGGED: 1,
  /** A list of references and streams stands before the body. */
  ATTACHMENTS: 2,
  /** This call may have run before. */
  REPEAT: 4,
  /** The body holds records. */
  RECORDS: 8,
  /** This call's head is left out, since it is the same as the previous call's head. */
  SAME_HEAD: 16,
  /** The body holds records of shapes that were sent before, and their numbers stand before it. */
  SHAPES: 32,
  /** The caller reopens this call's stream after a cut. */
  RESUME: 64,
} as const;

/** The flags that are sent only to a peer that has offered to read them. */
const OPTIONAL_FLAGS = Flag.RECORDS | Flag.SAME_HEAD;

/** The tags that are sent only to a peer that has offered them all. */
const OPTIONAL_TAGS = ['binary', 'url', 'type'];
/** Stands for the optional tags among a peer's `offeredFlags`. No message carries this flag. */
export const READS_OPTIONAL_TAGS = 256;

/** What the head of a WELCOME or a HELLO offers. */
export function offeredFlags({ flags, tags, shapes, resume }: Record<string, unknown>): number {
  const readsTags = Array.isArray(tags) && OPTIONAL_TAGS.every((tag) => tags.includes(tag));
  const listed = typeof flags === 'number' ? flags & OPTIONAL_FLAGS : 0;
  const named = (shapes === true && listed & Flag.RECORDS ? Flag.SHAPES : 0) | (resume === true ? Flag.RESUME : 0);
  return listed | named | (readsTags ? READS_OPTIONAL_TAGS : 0);
}

/** The fields of a WELCOME or a HELLO that offer all that is optional, or as much as the peer has offered. */
export function offer(peerFlags = ~0): object {
  const flags = peerFlags & OPTIONAL_FLAGS;
  return {
    ...(flags && { flags }),
    ...(peerFlags & READS_OPTIONAL_TAGS && { tags: OPTIONAL_TAGS }),
    ...(peerFlags & Flag.SHAPES && { shapes: true }),
    ...(peerFlags & Flag.RESUME && { resume: true }),
  };
}

/** A limit that the head of a WELCOME or a HELLO states. */
export function statedLimit({ limits }: Record<string, unknown>, name: string): number | undefined {
  const value = isRecord(limits) ? limits[name] : undefined;
  return typeof value === 'number' && value > 0 ? value : undefined;
}

/** The two logins that every connection has from the start. */
export const ANONYMOUS_LOGIN = 0;
export const CERTIFICATE_LOGIN = 1;

/** Size (4), kind (1), flags (1), id (4). */
export const HEADER_BYTES = 10;
/** The largest message that a peer is assumed to read until the peer states its own limit. */
export const DEFAULT_MAX_MESSAGE_BYTES = 4 * 1024 * 1024;
/** Bounds the part of a message that is read before its sender is admitted, such as a call's target and metadata. */
export const MAX_HEAD_BYTES = 64 * 1024;
/** The longest head that a later call may leave out. The receiver has to keep such a head. */
export const MAX_SAME_HEAD_BYTES = 1024;

/** How many records of different shapes one value can have. */
export const MAX_RECORDS = 64;

export function maxFrameBytes(maxMessageBytes: number): number {
  return HEADER_BYTES + MAX_HEAD_BYTES + maxMessageBytes;
}

/** The one method of a reference that stands for a function. */
export const FUNCTION_METHOD = 'call';
/** Bounds the names in a reference. */
export const MAX_NAME_LENGTH = 256;
/** Bounds the methods in a reference, and each method's requirements or preferences. */
export const MAX_ENTRIES = 4096;

/** Calling this method on a service gives the service's hints. No method of the application's can have this name. */
export const DESCRIBE_METHOD = 'toJSON';
export const MAX_SERVICE_NAME_LENGTH = 248;

/** The id of a service, which is the same on every replica. No random id holds a slash. */
export function serviceId(name: string): string {
  return `service/${name}`;
}
