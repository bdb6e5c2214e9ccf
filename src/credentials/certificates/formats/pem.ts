import { badCredential } from '../x509/problem.js';

/** One PEM block, or a whole binary file. */
export interface Block {
  /** Undefined for a binary file in ASN.1. */
  readonly label: string | undefined;
  readonly der: Buffer;
  /** The `DEK-Info` header of a key that is encrypted in OpenSSL's traditional way. */
  readonly dekInfo?: string;
}

/** The most certificates, keys and CRLs in one file. */
export const MAX_BLOCKS = 1000;
const BOUNDARY = /-{4,5} ?(BEGIN|END)\s([A-Z0-9#.\s]{1,60}?) ?-{4,5}/g;
const BASE64 = /^[A-Za-z0-9+/_-]+={0,2}$/;
const SEQUENCE = 0x30;
const JAVA_MAGIC = ['feedfeed', 'cececece'];
const JSON_OBJECT = /^\s*\{\s*"/;

/**
 * Finds the blocks in PEM, DER, JKS, JSON, or base64 of these, in any encoding and layout. Any other content has no
 * blocks.
 */
export function blocksOf(bytes: Uint8Array, name: string, mayBeWrapped = true): Block[] {
  if (isOneSequence(bytes)) return [{ label: undefined, der: Buffer.from(bytes) }];
  if (JAVA_MAGIC.includes(Buffer.from(bytes.subarray(0, 4)).toString('hex')))
    return [{ label: 'JKS', der: Buffer.from(bytes) }];
  const text = textOf(bytes);
  if (looksLikePem(text)) return pemBlocks(text, name);
  if (JSON_OBJECT.test(text)) return [{ label: 'JSON', der: Buffer.from(bytes) }];
  const compact = text.replace(/[\s"']+/g, '');
  return mayBeWrapped && BASE64.test(compact) ? blocksOf(Buffer.from(compact, 'base64'), name, false) : [];
}

export function looksLikePem(text: string): boolean {
  return /---- ?(BEGIN|END)\s/.test(text);
}

export function toPem({ label, der, dekInfo }: Block): string {
  const headers = dekInfo ? `Proc-Type: 4,ENCRYPTED\nDEK-Info: ${dekInfo}\n\n` : '';
  return `-----BEGIN ${label}-----\n${headers}${der.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;
}

// PEM is ASCII, so dropping zeros reads UTF-16 as well, even where files in two encodings were joined: no block
// goes unseen. The escapes are what environment files and JSON make of line breaks and slashes.
function textOf(bytes: Uint8Array): string {
  return Buffer.from(bytes)
    .toString('latin1')
    .replaceAll('\0', '')
    .replace(/[\x80-\xff]+/g, ' ')
    .replace(/\\{1,4}[nrt]/g, '\n')
    .replaceAll('\\/', '/');
}

function pemBlocks(text: string, name: string): Block[] {
  const boundaries = [...text.matchAll(BOUNDARY)];
  const damaged = (what: string): Error =>
    badCredential('file-damaged', `${name} is cut short or damaged: ${what}; write it again in full`);
  if (boundaries.length < text.match(/---- ?(BEGIN|END)\s/g)!.length) throw damaged('a BEGIN or END line is broken');
  const blocks: Block[] = [];
  for (let index = 0; index < boundaries.length; index += 2) {
    const [begin, end] = [boundaries[index]!, boundaries[index + 1]];
    if (begin[1] !== 'BEGIN' || end?.[1] !== 'END' || labelOf(begin) !== labelOf(end)) {
      throw damaged(`PEM block ${blocks.length + 1} lacks its BEGIN or END line`);
    }
    const body = text.slice(begin.index + begin[0].length, end.index);
    const encryption = /Proc-Type: ?4,ENCRYPTED\s+DEK-Info: ?([\w-]+,[0-9A-Fa-f]+)/.exec(body);
    const base64 = body.replace(encryption?.[0] ?? '', '').replace(/\s+/g, '');
    if (!BASE64.test(base64)) throw damaged(`PEM block ${blocks.length + 1} is not base64`);
    blocks.push({ label: labelOf(begin), der: Buffer.from(base64, 'base64'), dekInfo: encryption?.[1] });
  }
  return blocks;
}

function labelOf(boundary: RegExpExecArray): string {
  return boundary[2]!.replace(/\s+/g, ' ');
}

// Tells binary from text. A binary file is a SEQUENCE with a length byte that no text has there, or a short SEQUENCE
// that fills the file.
function isOneSequence(bytes: Uint8Array): boolean {
  if (bytes.length < 32 || bytes[0] !== SEQUENCE) return false;
  const first = bytes[1]!;
  if (first === 0x80) return true;
  if (first < 0x80) return bytes.length === 2 + first && bytes[2]! < 0x20;
  return first <= 0x84;
}
