import { type NameAttribute, x500Principal } from '../../../constraints/distinguished-name.js';
import { quoted } from '../../../support/text.js';
import { type Asn1Node, childrenOf, contentOf, contextTagOf, oidOf, universalTagOf } from './asn1.js';

export interface DistinguishedName {
  /** The parts of the name, in certificate order. */
  readonly rdns: NameAttribute[][];
  /**
   * The key is equal for names that OpenSSL takes as equal, and is a prefix of the key of every name below this name.
   */
  readonly key: string;
}

export type GeneralName =
  | { readonly form: 'dns' | 'email' | 'uri'; readonly text: string }
  | { readonly form: 'ip'; readonly bytes: Uint8Array }
  | { readonly form: 'directory'; readonly name: DistinguishedName }
  | { readonly form: 'other'; readonly tag: number; readonly isMailbox: boolean };

const [UTF8_STRING, UNIVERSAL_STRING, BMP_STRING] = [12, 28, 30];
// Numeric, Printable, Teletex, IA5 and Visible strings.
const ONE_BYTE_STRINGS = new Set([18, 19, 20, 22, 26]);
const TEXT_FORMS = new Map<number, 'email' | 'dns' | 'uri'>([
  [1, 'email'],
  [2, 'dns'],
  [6, 'uri'],
]);
const [OTHER_NAME, DIRECTORY_NAME, IP_ADDRESS] = [0, 4, 7];
const UTF8_MAILBOX = '1.3.6.1.5.5.7.8.9';

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

export function readName(node: Asn1Node | undefined): DistinguishedName {
  const rdns = childrenOf(node).map(readRdn);
  return { rdns, key: rdns.map(keyOf).join('') };
}

/** The key of the name that has one more part than `parent`. */
export function keyBelow(parent: DistinguishedName, rdn: Asn1Node | undefined): string {
  return parent.key + keyOf(readRdn(rdn));
}

export function readGeneralName(node: Asn1Node | undefined): GeneralName {
  const tag = contextTagOf(node);
  if (tag === undefined) throw new Error('expected a general name');
  const form = TEXT_FORMS.get(tag);
  if (form) return { form, text: contentOf(node).toString('latin1') };
  if (tag === IP_ADDRESS) return { form: 'ip', bytes: Uint8Array.from(contentOf(node)) };
  if (tag === DIRECTORY_NAME) return { form: 'directory', name: readName(childrenOf(node)[0]) };
  return { form: 'other', tag, isMailbox: tag === OTHER_NAME && oidOf(childrenOf(node)[0]) === UTF8_MAILBOX };
}

/** A name for a message: in quotes, and safe to print. */
export function quotedName({ rdns }: DistinguishedName): string {
  return quoted(x500Principal(rdns).slice('x500:'.length));
}

function readRdn(rdn: Asn1Node | undefined): NameAttribute[] {
  return childrenOf(rdn).map((attribute) => {
    const [type, value] = childrenOf(attribute);
    return { oid: oidOf(type), value: textOf(value) ?? Uint8Array.from(value!.valueBeforeDecodeView) };
  });
}

function keyOf(rdn: NameAttribute[]): string {
  return `${JSON.stringify(rdn.map(comparable).sort())}\n`;
}

function textOf(node: Asn1Node | undefined): string | undefined {
  const tag = universalTagOf(node) ?? 0;
  if (tag === UTF8_STRING) return utf8.decode(contentOf(node));
  if (ONE_BYTE_STRINGS.has(tag)) return contentOf(node).toString('latin1');
  if (tag !== BMP_STRING && tag !== UNIVERSAL_STRING) return undefined;
  const [bytes, width] = [contentOf(node), tag === BMP_STRING ? 2 : 4];
  let text = '';
  for (let at = 0; at < bytes.length; at += width) text += String.fromCodePoint(bytes.readUIntBE(at, width));
  return text;
}

// ASCII letters compare without case, and runs of white space as one space.
function comparable({ oid, value }: NameAttribute): string {
  if (typeof value !== 'string') return `${oid}#${Buffer.from(value).toString('hex')}`;
  const spaced = value.replace(/[ \t-\r]+/g, ' ').replace(/^ | $/g, '');
  return `${oid}=${spaced.replace(/[A-Z]+/g, (letters) => letters.toLowerCase())}`;
}
