import { isRecord } from '../../../support/options.js';
import { decodeText } from '../../files/text.js';
import { badCredential } from '../x509/problem.js';
import type { Block } from './pem.js';

/** The X.509 authorities in a SPIFFE bundle: a JWK set in which they have the use `x509-svid`. */
export function unwrapSpiffeBundle(file: Buffer, name: string): Block[] {
  const bundle = parse(file, name);
  if ('trust_domains' in bundle) {
    // If the bundles were read as one trust, each domain's root could prove the ids of every other domain.
    const remedy = "give each domain's bundle in trustDomains";
    throw badCredential('unsupported-format', `${name} holds the SPIFFE bundles of several domains; ${remedy}`);
  }
  const keys: unknown[] = Array.isArray(bundle.keys) ? bundle.keys : [];
  const authorities = keys.filter(isRecord).filter(({ use }) => use === 'x509-svid');
  return authorities.map(({ x5c }) => {
    // Only the first certificate in `x5c` is an authority.
    const first: unknown = Array.isArray(x5c) ? x5c[0] : undefined;
    if (typeof first === 'string') return { label: 'CERTIFICATE', der: Buffer.from(first, 'base64') };
    throw badCredential('certificate-malformed', `an x509-svid key in ${name} has no certificate in x5c`);
  });
}

function parse(file: Buffer, name: string): Record<string, unknown> {
  try {
    const value: unknown = JSON.parse(decodeText(file));
    if (isRecord(value)) return value;
  } catch {
    // The parser's message is left out, since it quotes the file, which may hold a key.
  }
  throw badCredential('file-damaged', `${name} is cut short or damaged: it is not whole JSON; write it again in full`);
}
