import type { ConstraintJSON } from '../constraints/constraint.js';
import { isUnknownConstraint } from '../constraints/parse.js';
import { constraintSet, type Constraints, type ConstraintSet } from '../constraints/sourced.js';
import { messageOf } from '../errors.js';
import { hintsToJSON, type HintsJSON } from '../exports/hints.js';
import { invalidArgument, isRecord, isStringList } from '../support/options.js';
import { printable } from '../support/text.js';
import { parseEndpoint, type Endpoint } from '../transport/endpoint.js';
import { MAX_ENTRIES, MAX_HEAD_BYTES, MAX_NAME_LENGTH } from '../wire/protocol.js';

/** What a reference says about a method. */
export interface Hints extends ConstraintSet {
  readonly idempotent: boolean;
  readonly once?: boolean;
  readonly signature?: string | undefined;
  readonly description?: string | undefined;
}

/** Where an object is, and how it may be called. */
export interface Reference {
  /** Names one run of one server. Empty for a well-known object at an address, and for a callback. */
  readonly server: string;
  readonly object: string;
  readonly name: string;
  readonly endpoints: readonly Endpoint[];
  /** Each method's hints as JSON text, which costs little to keep. {@link hintsOf} reads it. */
  readonly methods: ReadonlyMap<string, string>;
  /** The issuers whose tokens the server can exchange, and so take delegation from. */
  readonly exchange: readonly string[];
  /** Whether the reference stands for a function, whose one method is {@link FUNCTION_METHOD}. */
  readonly callable: boolean;
}

/** A reference as plain data. Every later release reads it. */
export interface RemoteRefJSON {
  /** The version of this format. */
  version: 1;
  /** The id of the server process; empty for whichever answers at the address. */
  server: string;
  /** The object's id at that server. */
  object: string;
  /** The name of the export, for messages. */
  name: string;
  /** The server's URLs, best first. */
  endpoints: string[];
  /** The server's constraints by method. They are hints: the server enforces its own. */
  methods: Record<
    string,
    {
      require?: ConstraintJSON[];
      prefer?: ConstraintJSON[];
      preferIfKnown?: ConstraintJSON[];
      idempotent?: true;
      once?: true;
      signature?: string;
      description?: string;
    }
  >;
  /** The issuers whose tokens the server can exchange, to act for their subjects. */
  exchange?: string[];
  /** Whether the reference stands for a function. */
  callable?: true;
}

const MAX_ENDPOINTS = 16;

export function referenceToJSON(reference: Reference): RemoteRefJSON {
  const { server, object, name, endpoints, methods, exchange, callable } = reference;
  return {
    version: 1,
    server,
    object,
    name,
    endpoints: endpoints.map(({ url }) => url),
    methods: Object.fromEntries([...methods].map(([method, hints]) => [method, JSON.parse(hints) as HintsJSON])),
    ...(exchange.length > 0 && { exchange: [...exchange] }),
    ...(callable && { callable }),
  };
}

export function hintsOf({ methods }: Reference, method: string): Hints | undefined {
  const text = methods.get(method);
  return text === undefined ? undefined : parseHints(JSON.parse(text));
}

/** About how much memory a reference's methods take. */
export function weightOf({ methods }: Reference): number {
  return [...methods].reduce((sum, [name, hints]) => sum + 2 * (name.length + hints.length) + 96, 0);
}

/**
 * Reads a reference, and ignores fields that a later release adds within version 1. Constraints cost far more to read
 * than other data of their size, so a peer's constraints are checked only for a method that is called.
 */
export function parseReference(json: unknown, check: 'now' | 'on-use'): Reference {
  const textOf = check === 'now' ? checkedHints : uncheckedHints;
  try {
    if (!isRecord(json) || typeof json.version !== 'number') throw new Error('it must be an object with a version');
    if (json.version !== 1) throw new Error(`it has version ${json.version}, and this release reads version 1`);
    const { endpoints, methods } = json;
    if (!isStringList(endpoints) || endpoints.length > MAX_ENDPOINTS) {
      throw new Error(`endpoints must be a list of at most ${MAX_ENDPOINTS} URLs`);
    }
    if (!isRecord(methods) || Object.keys(methods).length > MAX_ENTRIES) {
      throw new Error(`methods must be an object with at most ${MAX_ENTRIES} entries`);
    }
    return {
      server: json.server === '' ? '' : readName(json.server, 'server'),
      object: readName(json.object, 'object'),
      name: readName(json.name, 'name'),
      endpoints: endpoints.map(parseEndpoint),
      methods: new Map(Object.entries(methods).map(([name, hints]) => [readName(name, 'a method'), textOf(hints)])),
      exchange: parseIssuers(json.exchange),
      callable: json.callable === true,
    };
  } catch (error) {
    throw invalidArgument(`not a valid reference: ${printable(messageOf(error))}`);
  }
}

function checkedHints(json: unknown): string {
  const hints = parseHints(json);
  return JSON.stringify({
    ...hintsToJSON(hints, hints.idempotent, hints.once),
    signature: hints.signature,
    description: hints.description,
  });
}

// Hints that are longer than a refusal could carry are dropped. The server enforces its rules all the same.
function uncheckedHints(json: unknown): string {
  if (!isRecord(json)) throw invalidArgument("a method's hints must be an object");
  const { require, prefer, preferIfKnown, idempotent, once, signature, description } = json;
  const text = JSON.stringify({ require, prefer, preferIfKnown, idempotent, once, signature, description });
  return text.length <= MAX_HEAD_BYTES ? text : '{}';
}

export function parseHints(json: unknown): Hints {
  if (!isRecord(json)) throw invalidArgument("a method's hints must be an object");
  if (
    [json.require, json.prefer, json.preferIfKnown].some((list) => Array.isArray(list) && list.length > MAX_ENTRIES)
  ) {
    throw invalidArgument(`a method may have at most ${MAX_ENTRIES} constraints`);
  }
  const [signature, description] = [json.signature, json.description].map((text) =>
    typeof text === 'string' ? text.slice(0, MAX_NAME_LENGTH) : undefined,
  );
  const { require, preferIfKnown } = json;
  const prefer = Array.isArray(preferIfKnown)
    ? preferIfKnown.filter((each) => !isUnknownConstraint(each))
    : json.prefer;
  return {
    ...constraintSet({ require, prefer } as Constraints, 'the server'),
    idempotent: json.idempotent === true,
    once: json.once === true,
    signature,
    description,
  };
}

export function parseIssuers(json: unknown = []): string[] {
  if (isStringList(json) && json.length <= MAX_ENTRIES) return [...json];
  throw invalidArgument('exchange must be a list of issuers');
}

function readName(value: unknown, what: string): string {
  if (typeof value === 'string' && value.length > 0 && value.length <= MAX_NAME_LENGTH) return value;
  throw new Error(`${what} must be a string of 1 to ${MAX_NAME_LENGTH} characters`);
}
