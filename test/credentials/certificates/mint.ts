// Certificates and CRLs of any shape, made in this process: quicker than openssl, and there on every machine.
import { createHash, createPrivateKey, generateKeyPairSync, randomBytes, sign, X509Certificate } from 'node:crypto';

export function der(tag, ...parts) {
  const content = Buffer.concat(parts.flat().map((part) => Buffer.from(part)));
  const length = bytesOf(content.length.toString(16));
  return Buffer.concat([Buffer.of(tag, ...(content.length < 128 ? [] : [0x80 + length.length])), length, content]);
}
const bytesOf = (hex) => Buffer.from(hex.padStart(hex.length + (hex.length % 2), '0'), 'hex');
export const sequence = (...parts) => der(0x30, ...parts);
export const integer = (value, tag = 2) => der(tag, Buffer.of(value));
export function oid(text) {
  const [first, second, ...arcs] = text.split('.').map(Number);
  const digits = (arc, more = 0) => [...(arc > 127 ? digits(arc >> 7, 0x80) : []), (arc & 127) | more];
  return der(6, Buffer.from([first * 40 + second, ...arcs.flatMap((arc) => digits(arc))]));
}
const YES = Buffer.of(0xff);
const time = (days) =>
  der(0x17, new Date(Date.now() + days * 86_400_000).toISOString().replace(/^20|[-:T]|\.\d+/g, ''));
export const nameOf = (name) => sequence(der(0x31, sequence(oid('2.5.4.3'), der(12, name))));
export const extension = (id, value, critical = false) => sequence(oid(id), critical ? der(1, YES) : [], der(4, value));
export const pem = (label, bytes) =>
  `-----BEGIN ${label}-----\n${bytes.toString('base64').replace(/.{1,64}/g, '$&\n')}-----END ${label}-----\n`;

export const uri = (text) => der(0x86, text);
export const dns = (text) => der(0x82, text);
export const altNames = (...names) => extension('2.5.29.17', sequence(...names));
export const keyUsage = (bits) => extension('2.5.29.15', der(3, Buffer.of(0, bits)), true);
export const SIGNS_CRLS = 0x02;
const pointName = (url) => der(0xa0, der(0xa0, uri(url)));
export const pointsTo = (url) => extension('2.5.29.31', sequence(sequence(pointName(url))));
/** An issuing distribution point. `only` is 'leaves' or 'cas', and `reasons` two bytes of flags. */
export const scope = ({ url = '', only = '', reasons = [] as number[] }) =>
  extension(
    '2.5.29.28',
    sequence(
      url ? pointName(url) : [],
      only ? der(only === 'leaves' ? 0x81 : 0x82, YES) : [],
      reasons.length > 0 ? der(0x83, Buffer.of(7, ...reasons)) : [],
    ),
    true,
  );
export const deltaOf = (number) => extension('2.5.29.27', integer(number), true);
export const [COMPROMISE, HOLD, RELEASE] = [1, 6, 8];

const ALGORITHM = sequence(oid('1.2.840.10045.4.3.2'));
const authorityKeyId = ({ keyId }) => extension('2.5.29.35', sequence(der(0x80, keyId)));
const signed = (body, { key }) =>
  sequence(body, ALGORITHM, der(3, Buffer.of(0), sign('sha256', body, createPrivateKey(key))));

function newKeys() {
  const { publicKey, privateKey } = generateKeyPairSync('ec', {
    namedCurve: 'P-256',
    publicKeyEncoding: { type: 'spki', format: 'der' },
    privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
  });
  return { publicKey, key: privateKey, keyId: createHash('sha256').update(publicKey).digest().subarray(0, 20) };
}

/** Self-signed without an issuer. `keys` is a certificate whose key to use, and `serial` is in hexadecimal. */
export function certificate(issuer, name, extensions, options = {}) {
  const defaults = { serial: `40${randomBytes(15).toString('hex')}`, days: 30, subject: nameOf(name) };
  const { serial, days, subject, keys } = { keys: newKeys(), ...defaults, ...options };
  const { publicKey, key, keyId } = keys;
  const signer = issuer ?? { subject, key, keyId };
  const identifiers = [extension('2.5.29.14', der(4, keyId)), authorityKeyId(signer)];
  const fields = [
    der(2, bytesOf(serial)),
    ALGORITHM,
    signer.subject,
    sequence(time(-9), time(days)),
    subject,
    publicKey,
  ];
  const raw = signed(sequence(der(0xa0, integer(2)), fields, der(0xa3, sequence(identifiers, extensions))), signer);
  const own = pem('CERTIFICATE', raw);
  return { publicKey, key, keyId, subject, serial, raw, pem: own, chain: issuer ? own + issuer.chain : '' };
}

export const ca = (issuer, name, extensions: Buffer[] = [], options = {}) =>
  certificate(
    issuer,
    name,
    [extension('2.5.29.19', sequence(der(1, YES)), true), keyUsage(0x86), ...extensions],
    options,
  );

/** With the SPIFFE id `id`, and for localhost. */
export const leaf = (issuer, id, extensions: Buffer[] = [], options = {}) =>
  certificate(
    issuer,
    id.split('/').at(-1),
    [altNames(uri(id.includes(':') ? id : `spiffe://dev.test/${id}`), dns('localhost')), ...extensions],
    options,
  );

export const entry = ({ serial, reason = 0 }) =>
  sequence(der(2, bytesOf(serial)), time(-1), reason ? sequence(extension('2.5.29.21', integer(reason, 10))) : []);

/** In DER. `revoked` lists encoded entries, or anything with a `serial` and perhaps a `reason`. */
export function crl(issuer, revoked: unknown[] = [], { number = 1, days = 7, extensions = [] as Buffer[] } = {}) {
  const entries = revoked.map((each) => (each instanceof Uint8Array ? each : entry(each as never)));
  const all = sequence(issuer.keyId ? authorityKeyId(issuer) : [], extension('2.5.29.20', integer(number)), extensions);
  const fields = [integer(1), ALGORITHM, issuer.subject, time(-8), time(days)];
  return signed(sequence(fields, entries.length > 0 ? sequence(entries) : [], der(0xa0, all)), issuer);
}

/** A SPIFFE bundle's key for a root. */
export const bundleKey = ({ raw }, use = 'x509-svid') => ({
  ...new X509Certificate(raw).publicKey.export({ format: 'jwk' }),
  use,
  x5c: [raw.toString('base64')],
});

/** A JKS trust store of these certificates. */
export function jks(certificates, password) {
  const number = (value, bytes) => Buffer.from(value.toString(16).padStart(2 * bytes, '0'), 'hex');
  const text = (value) => [number(value.length, 2), Buffer.from(value)];
  const entries = certificates.map(({ raw }, at) => [
    number(2, 4),
    text(`ca${at}`),
    number(0, 8),
    text('X.509'),
    number(raw.length, 4),
    raw,
  ]);
  const content = Buffer.concat([number(0xfeedfeed, 4), number(2, 4), number(entries.length, 4), ...entries.flat(2)]);
  const hash = createHash('sha1').update(Buffer.from(password, 'utf16le').swap16()).update('Mighty Aphrodite');
  return Buffer.concat([content, hash.update(content).digest()]);
}
