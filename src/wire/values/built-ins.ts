// The built-in classes that travel in the tags `binary` and `url`.
import { malformed } from '../problems.js';
import { isA } from './realms.js';

const TYPED_ARRAY = /^(?:(?:Int|Uint)(?:8|16|32)|Uint8Clamped|Float(?:16|32|64)|Big(?:Int|Uint)64)Array$/;
// The host's length is bounded, since converting a host name takes quadratic time. An `href` has been converted, so it
// is ASCII.
const HREF = /^(?!(?:https?|wss?|ftp|file):[/\\]*[^/\\?#]{2048})[a-z][ -~]*$/i;
const IS_LITTLE_ENDIAN = new Uint8Array(Uint16Array.of(1).buffer)[0] === 1;

type ViewClass = (new (buffer: ArrayBufferLike) => ArrayBufferView) & { readonly BYTES_PER_ELEMENT?: number };

/** The name of the built-in class and the bytes, if this is an ArrayBuffer or a view of one. */
export function binaryParts(value: object): [kind: string, bytes: Uint8Array] | undefined {
  if (!ArrayBuffer.isView(value)) return isA(value, ArrayBuffer) ? ['ArrayBuffer', new Uint8Array(value)] : undefined;
  const { [Symbol.toStringTag]: kind, BYTES_PER_ELEMENT } = value as Uint8Array;
  return [kind, littleEndian(new Uint8Array(value.buffer, value.byteOffset, value.byteLength), BYTES_PER_ELEMENT)];
}

export function binaryFrom(kind: string, given: Uint8Array): object {
  const isView = kind === 'DataView' || TYPED_ARRAY.test(kind);
  const View = isView ? (globalThis as unknown as Record<string, ViewClass | undefined>)[kind] : undefined;
  if (!View && kind !== 'ArrayBuffer') throw malformed(`this runtime has no ${isView ? kind : 'such binary class'}`);
  const size = View?.BYTES_PER_ELEMENT ?? 1;
  if (given.length % size !== 0) throw malformed(`the last element of a ${kind} is cut short`);
  const bytes = littleEndian(given, size);
  // The bytes are copied, since a view of the message would be misaligned and would show the rest of the message.
  const { buffer } = bytes.length === bytes.buffer.byteLength ? bytes : new Uint8Array(bytes);
  return View ? new View(buffer) : buffer;
}

function littleEndian(bytes: Uint8Array, size = 1): Uint8Array {
  return IS_LITTLE_ENDIAN ? bytes : bytes.map((_, index) => bytes[index ^ (size - 1)]!);
}

export function isSendableHref(href: string): boolean {
  return HREF.test(href);
}

export function urlFrom(href: string): URL {
  try {
    if (isSendableHref(href)) return new URL(href);
  } catch {
    // The URL is refused below.
  }
  throw malformed('a url tag must hold an absolute URL in ASCII');
}
