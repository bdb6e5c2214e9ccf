// These functions read the ways in which proxies spell certificates in a header. Each gives DER, and throws if anything
// is left over.
const BASE64 = /^[A-Za-z0-9+/]+={0,2}$/;
// Go's QueryEscape writes a space as "+".
const PEM_BLOCK = /-----BEGIN[ +]CERTIFICATE-----([^-]*)-----END[ +]CERTIFICATE-----/g;

/** URL-encoded PEM, as from nginx and inside Envoy's header. */
export function fromEscapedPem(text: string): Buffer[] {
  const pem = unescaped(text);
  if (pem.replace(PEM_BLOCK, '').trim() !== '') throw new Error('has other text around its PEM');
  return [...pem.matchAll(PEM_BLOCK)].map((block) => decoded(block[1]!.replace(/\s+/g, '')));
}

/**
 * Reads base64, as from HAProxy and Caddy. Traefik puts a comma before each issuer, and used to URL-encode the whole
 * header.
 */
export function fromBase64List(text: string): Buffer[] {
  return itemsOf(unescaped(text)).map(decoded);
}

/** Base64 between colons, as in RFC 9440. */
export function fromByteSequences(text: string): Buffer[] {
  return itemsOf(text).map((item) => decoded(/^:(.*):$/.exec(item)?.[1] ?? ''));
}

function itemsOf(list: string): string[] {
  return list.split(',').map((item) => item.trim());
}

function unescaped(text: string): string {
  try {
    return decodeURIComponent(text);
  } catch {
    throw new Error('has a broken percent escape');
  }
}

// The text is checked first, since Node's decoder would skip unknown characters and stop at the first padding.
function decoded(base64: string): Buffer {
  if (!BASE64.test(base64)) throw new Error('is not a certificate as URL-encoded PEM, base64, RFC 9440 or XFCC text');
  return Buffer.from(base64, 'base64');
}
