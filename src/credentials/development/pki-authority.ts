import {
  createHash,
  createPrivateKey,
  generateKeyPair,
  type KeyObject,
  randomBytes,
  sign,
  X509Certificate,
} from 'node:crypto';
import { isIP } from 'node:net';
import { promisify } from 'node:util';
import { invalidArgument } from '../../support/options.js';
import { factsOf } from '../certificates/x509/facts.js';
import { bytesIn, type ForgeNode, fromDer, partsOf, toDer } from '../certificates/formats/forge-asn1.js';
import { toPem } from '../certificates/formats/pem.js';
import { Extension, KeyPurpose } from '../certificates/x509/identifiers.js';
import * as der from './pki-der.js';
import type { KeyType, CertificateUsage } from './pki-options.js';

/** A certificate and its key, in PEM. */
export interface Issued {
  readonly cert: string;
  readonly key: string;
}

export interface CertificateRequest {
  readonly name: string;
  readonly keyType: KeyType;
  readonly notBefore: number;
  readonly notAfter: number;
}

export interface LeafRequest extends CertificateRequest {
  readonly spiffeId: string;
  readonly hosts: readonly string[];
  readonly usage: CertificateUsage;
}

interface Signer {
  readonly subject: ForgeNode;
  readonly key: KeyObject;
  readonly keyId: Uint8Array | undefined;
}

const [ORGANIZATION, COMMON_NAME] = ['2.5.4.10', '2.5.4.3'];
const [DNS_NAME, URI, IP_ADDRESS] = [2, 6, 7];
const USAGES = {
  server: [KeyPurpose.serverAuth],
  client: [KeyPurpose.clientAuth],
  both: [KeyPurpose.serverAuth, KeyPurpose.clientAuth],
};
const SIGNATURES = new Map([
  ['rsa', { hash: 'sha256', id: der.sequence(der.oid('1.2.840.113549.1.1.11'), der.nothing()) }],
  ['ec', { hash: 'sha256', id: der.sequence(der.oid('1.2.840.10045.4.3.2')) }],
  ['ed25519', { hash: null, id: der.sequence(der.oid('1.3.101.112')) }],
]);
const CA_EXTENSIONS = [
  der.extension(Extension.basicConstraints, der.sequence(der.yes()), true),
  // The bits are keyCertSign and cRLSign.
  der.extension(Extension.keyUsage, der.bits(Uint8Array.of(0b0000_0110), 1), true),
];

/** A CA for development and tests. node-forge encodes, and node:crypto makes the keys and signs. */
export class Authority {
  readonly #signer: Signer;

  /** Takes up a CA that was issued before. */
  constructor({ cert, key }: Issued) {
    const certificate = new X509Certificate(cert);
    const { keyId } = factsOf(certificate);
    this.#signer = {
      subject: fieldsOf(certificate).subject,
      key: createPrivateKey(key),
      keyId: keyId === undefined ? undefined : Buffer.from(keyId, 'hex'),
    };
  }

  static root(request: CertificateRequest): Promise<Issued> {
    return issue(request, CA_EXTENSIONS);
  }

  intermediate(request: CertificateRequest): Promise<Issued> {
    return issue(request, CA_EXTENSIONS, this.#signer);
  }

  leaf(request: LeafRequest): Promise<Issued> {
    const hosts = request.hosts.map((host) =>
      isIP(host) ? der.tagged(IP_ADDRESS, der.addressBytes(host)) : der.tagged(DNS_NAME, Buffer.from(host)),
    );
    const extensions = [
      der.extension(Extension.basicConstraints, der.sequence(), true),
      // The bit is digitalSignature.
      der.extension(Extension.keyUsage, der.bits(Uint8Array.of(0b1000_0000), 7), true),
      der.extension(Extension.extKeyUsage, der.sequence(...USAGES[request.usage].map(der.oid))),
      der.extension(Extension.subjectAltName, der.sequence(der.tagged(URI, Buffer.from(request.spiffeId)), ...hosts)),
    ];
    return issue(request, extensions, this.#signer);
  }

  crl(revoked: readonly X509Certificate[], thisUpdate: number, nextUpdate: number): string {
    const entries = revoked.map((certificate) => der.sequence(fieldsOf(certificate).serial, der.time(thisUpdate)));
    // The time serves as a CRL number that only goes up, so no counter need be kept.
    const number = der.integer(Buffer.from(`01${Date.now().toString(16).padStart(12, '0')}`, 'hex'));
    const extensions = [...authorityKeyId(this.#signer), der.extension(Extension.cRLNumber, number)];
    return signed('X509 CRL', this.#signer, (algorithm) => [
      der.integer(Uint8Array.of(1)),
      algorithm,
      this.#signer.subject,
      der.time(thisUpdate),
      der.time(nextUpdate),
      ...(entries.length > 0 ? [der.sequence(...entries)] : []),
      der.tagged(0, der.sequence(...extensions)),
    ]);
  }
}

async function issue(request: CertificateRequest, extensions: ForgeNode[], issuer?: Signer): Promise<Issued> {
  const { publicKey, privateKey } = await generateKeys(request.keyType);
  const keyInfo = fromDer(publicKey.toString('latin1'));
  const keyId = createHash('sha256')
    .update(bytesIn(partsOf(keyInfo)[1]).slice(1), 'latin1')
    .digest()
    .subarray(0, 20);
  const subject = der.distinguishedName([
    [ORGANIZATION, 'Dev'],
    [COMMON_NAME, request.name],
  ]);
  const signer = issuer ?? { subject, key: createPrivateKey(privateKey), keyId };
  const identifiers = [der.extension(Extension.subjectKeyIdentifier, der.octets(keyId)), ...authorityKeyId(signer)];
  const cert = signed('CERTIFICATE', signer, (algorithm) => [
    der.tagged(0, der.integer(Uint8Array.of(2))),
    // The first byte keeps the serial number positive and its encoding minimal.
    der.integer(Buffer.concat([Uint8Array.of(0x40), randomBytes(15)])),
    algorithm,
    signer.subject,
    der.sequence(der.time(request.notBefore), der.time(request.notAfter)),
    subject,
    keyInfo,
    der.tagged(3, der.sequence(...extensions, ...identifiers)),
  ]);
  return { cert, key: privateKey };
}

function generateKeys(keyType: KeyType): Promise<{ publicKey: Buffer; privateKey: string }> {
  const generate = promisify(generateKeyPair);
  const publicKeyEncoding = { type: 'spki', format: 'der' } as const;
  const privateKeyEncoding = { type: 'pkcs8', format: 'pem' } as const;
  if (keyType === 'rsa') return generate('rsa', { modulusLength: 2048, publicKeyEncoding, privateKeyEncoding });
  if (keyType === 'ecdsa') return generate('ec', { namedCurve: 'P-256', publicKeyEncoding, privateKeyEncoding });
  return generate('ed25519', { publicKeyEncoding, privateKeyEncoding });
}

function signed(label: string, { key }: Signer, fields: (algorithm: ForgeNode) => ForgeNode[]): string {
  const algorithm = SIGNATURES.get(key.asymmetricKeyType ?? '');
  if (!algorithm) throw invalidArgument('the key of a development CA must be RSA, ECDSA or Ed25519');
  const body = der.sequence(...fields(algorithm.id));
  const signature = sign(algorithm.hash, toDer(body), key);
  return toPem({ label, der: toDer(der.sequence(body, algorithm.id, der.bits(signature))) });
}

function authorityKeyId({ keyId }: Signer): ForgeNode[] {
  return keyId ? [der.extension(Extension.authorityKeyIdentifier, der.sequence(der.tagged(0, keyId)))] : [];
}

function fieldsOf(certificate: X509Certificate): { serial: ForgeNode; subject: ForgeNode } {
  const fields = partsOf(partsOf(fromDer(certificate.raw.toString('latin1')))[0]);
  // The version comes first, except in a version 1 certificate.
  const [serial, , , , subject] = fields[0]!.constructed ? fields.slice(1) : fields;
  return { serial: serial!, subject: subject! };
}
