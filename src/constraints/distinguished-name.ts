import { suggest } from '../support/options.js';
import { quoted } from '../support/text.js';

/** One attribute of a distinguished name. Bytes are the DER of a value that is not a string. */
export interface NameAttribute {
  readonly oid: string;
  readonly value: string | Uint8Array;
}

// An OID, its canonical name, then the other names that tools print for it.
const ATTRIBUTES = [
  '2.5.4.3 CN commonName',
  '2.5.4.4 SN surname',
  '2.5.4.5 serialNumber',
  '2.5.4.6 C countryName',
  '2.5.4.7 L localityName',
  '2.5.4.8 ST S stateOrProvinceName',
  '2.5.4.9 STREET streetAddress',
  '2.5.4.10 O organizationName',
  '2.5.4.11 OU organizationalUnitName',
  '2.5.4.12 title T',
  '2.5.4.13 description',
  '2.5.4.15 businessCategory',
  '2.5.4.17 postalCode',
  '2.5.4.42 GN G givenName',
  '2.5.4.43 initials',
  '2.5.4.44 generationQualifier generation',
  '2.5.4.46 dnQualifier DNQ',
  '2.5.4.65 pseudonym',
  '2.5.4.97 organizationIdentifier',
  '0.9.2342.19200300.100.1.1 UID userId',
  '0.9.2342.19200300.100.1.25 DC domainComponent',
  '1.2.840.113549.1.9.1 emailAddress E email',
].map((row) => row.split(' ') as [string, string, ...string[]]);
const NAMES = new Map(ATTRIBUTES.map(([oid, name]) => [oid, name]));
const OIDS = new Map(ATTRIBUTES.flatMap(([oid, ...names]) => names.map((name) => [name.toLowerCase(), oid])));

/** The principal of a certificate's subject, given in certificate order. Different names never share a principal. */
export function x500Principal(rdns: readonly (readonly NameAttribute[])[]): string {
  const spell = ({ oid, value }: NameAttribute): string =>
    `${NAMES.get(oid) ?? oid}=${typeof value === 'string' ? escape(value) : `#${hex(value, '')}`}`;
  const parts = rdns.map((rdn) => rdn.map(spell).sort().join('+'));
  return `x500:${parts.reverse().join(',')}`;
}

function escape(value: string): string {
  return (
    value
      .replace(/["+,;<>\\]|^[ #]| $/g, '\\$&')
      // Every star but a wildcard certificate's is escaped, so that no name can pass for a pattern.
      .replace(/[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]|(?!^\*\.)\*/gu, (character) => hex(utf8(character), '\\'))
  );
}

function utf8(character: string): Iterable<number> {
  const unit = character.charCodeAt(0);
  // TextEncoder would give every lone surrogate the same bytes.
  if (/\p{Cs}/u.test(character)) return [0xed, 0x80 | ((unit >> 6) & 0x3f), 0x80 | (unit & 0x3f)];
  return new TextEncoder().encode(character);
}

function hex(bytes: Iterable<number>, prefix: string): string {
  return Array.from(bytes, (byte) => prefix + byte.toString(16).padStart(2, '0')).join('');
}

// Each pattern matches one attribute: its type, a quoted value, a bare value, and the separator after the value.
const COMMA_FORM = /\s*([\w.]+)\s*= *(?:"((?:[^"\\]|\\.|"")*)" *|(?! )((?:[^"\\,;+]|\\.)*))([,;+](?!$)|$)/sy;
const SLASH_FORM = /([\w.]+)=()((?:[^\\/+]|\\.)*)(\+(?!$)|\/|$)/sy;

/** Reads a name as RFC 4514, keytool, .NET or openssl spell it, into certificate order. Throws what is wrong. */
export function parseDistinguishedName(text: string): NameAttribute[][] {
  const slashes = text.startsWith('/');
  const form = slashes ? SLASH_FORM : COMMA_FORM;
  const rdns: NameAttribute[][] = [];
  let separator = '';
  form.lastIndex = slashes ? 1 : 0;
  do {
    const rest = text.slice(form.lastIndex);
    const match = form.exec(text);
    if (!match) throw new Error(`expected type=value at ${quoted(rest)}; put \\ before a separator within a value`);
    const [, type, inQuotes, bare = ''] = match;
    if (separator !== '+') rdns.push([]);
    const value = slashes ? unescape(bare, 'x') : commaFormValue(inQuotes, bare);
    rdns.at(-1)!.push({ oid: oidOf(type!), value });
    separator = match[4]!;
  } while (form.lastIndex < text.length);
  return slashes ? rdns : rdns.reverse();
}

function oidOf(type: string): string {
  const oid = /^(?:oid\.)?(\d+(?:\.\d+)+)$/i.exec(type)?.[1] ?? OIDS.get(type.toLowerCase());
  if (oid) return oid;
  throw new Error(`unknown attribute ${quoted(type)} (an OID works for any); ${suggest(type, [...NAMES.values()])}`);
}

function commaFormValue(inQuotes: string | undefined, bare: string): string | Uint8Array {
  if (inQuotes !== undefined) return unescape(inQuotes.replace(/(\\.)|"(")/gs, '$1$2'), '');
  // Inner runs of spaces are matched whole, since trimming would otherwise take quadratic time.
  const trimmed = bare.replace(/(\\.| +(?=[^ ]))| +$/gs, '$1');
  if (!/^#([\da-f]{2})+$/i.test(trimmed)) return unescape(trimmed, '');
  const der = Uint8Array.from(trimmed.match(/\w\w/g)!, (pair) => parseInt(pair, 16));
  // Java prints a UTF8String, PrintableString or IA5String as DER when it has no name for the attribute.
  const header = der[1] === 0x81 ? 3 : 2;
  const isText = [12, 19, 22].includes(der[0]!) && der[1]! <= 0x81 && der[1] !== 0x80;
  return isText && der[header - 1] === der.length - header ? fromUtf8(hex(der.subarray(header), '%')) : der;
}

function unescape(value: string, hexMark: string): string {
  return value.replace(
    new RegExp(`((?:\\\\${hexMark}[\\da-f]{2})+)|\\\\(.)`, 'gis'),
    (_, bytes: string | undefined, character: string) => (bytes ? fromUtf8(bytes.replace(/\\x?/gi, '%')) : character),
  );
}

function fromUtf8(percentEncoded: string): string {
  try {
    return decodeURIComponent(percentEncoded);
  } catch {
    throw new Error('its hex escapes are not UTF-8');
  }
}
