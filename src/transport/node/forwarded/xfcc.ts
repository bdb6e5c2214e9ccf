// Envoy's x-forwarded-client-cert holds `key=value` pairs between semicolons, and a comma before each further proxy's
// pairs.
import { createHash } from 'node:crypto';
import { fromEscapedPem } from './encodings.js';

const PAIR = /([a-z]+)=(?:"((?:[^"\\]|\\.)*)"|([^";,]*))([;,]|$)/giy;

/** The chain in DER, leaf first. `URI`, `DNS` and `Subject` are not read: names come from the certificate alone. */
export function fromXfcc(text: string): Buffer[] {
  const pairs = [...text.matchAll(PAIR)];
  if (pairs.some((pair) => pair[4] === ',')) {
    throw new Error("is ambiguous: it has several elements; set Envoy's forward_client_cert_details to SANITIZE_SET");
  }
  if (pairs.at(-1)?.[4] !== '') throw new Error('is not well-formed XFCC');
  const valueOf = (key: string): string | undefined => {
    const [pair, another] = pairs.filter((each) => each[1]!.toLowerCase() === key);
    if (another) throw new Error(`is ambiguous: it has more than one ${key}`);
    return pair && (pair[2] ?? pair[3]);
  };

  // `Chain` begins with the certificate that `Cert` holds.
  const [leaf, ...rest] = ['cert', 'chain'].flatMap((key) => fromEscapedPem(valueOf(key) ?? ''));
  if (!leaf) throw new Error("has no certificate; turn on `cert` in Envoy's set_current_client_cert_details");
  // Envoy does not escape a certificate's URIs, so a URI could pose as a `Cert`. The hash that Envoy writes is always
  // true.
  const hash = valueOf('hash')?.toLowerCase();
  if (hash !== undefined && hash !== createHash('sha256').update(leaf).digest('hex')) {
    throw new Error('is ambiguous: its hash is not that of its certificate');
  }
  return [leaf, ...rest.filter((der) => !der.equals(leaf))];
}
