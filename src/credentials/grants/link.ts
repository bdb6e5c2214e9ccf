import type { KeyObject } from 'node:crypto';
import { decodeProtectedHeader } from 'jose/decode/protected_header';
import { compactVerify } from 'jose/jws/compact/verify';
import { messageOf } from '../../errors.js';
import { isStringList } from '../../support/options.js';
import { printable, quoted } from '../../support/text.js';
import { describeChain, MAX_CHAIN_LENGTH, type PeerCertificate } from '../certificates/peer.js';
import type { Trust } from '../certificates/trust.js';
import { GRANT_KEY_TYPES, grantAlgorithm } from './algorithm.js';
import { decodeClaims, type LinkClaims } from './claims.js';
import { GRANT_TYPE, grantRefusal } from './grant.js';

const COMPACT_JWS = /^[\w-]+\.[\w-]+\.[\w-]*$/;
const HEADERS = ['alg', 'typ', 'x5c'];

/** One link, whose signature and certificate path hold. */
export interface GrantLink extends LinkClaims {
  text: string;
  signer: PeerCertificate;
}

type Refuse = (fault: string) => Error;

// jose imports each key object once. An entry lasts as long as the description of its chain, which is shared.
const keys = new WeakMap<PeerCertificate, KeyObject>();

/** Checks all that one link can prove alone. Errors call the link `name`. */
export async function verifyLink(text: string, name: string, trust: Trust, now: number): Promise<GrantLink> {
  const malformed: Refuse = (fault) => grantRefusal('grant-malformed', `${name} is malformed: ${fault}`);
  const { alg, x5c } = readHeader(text, malformed);

  // Trust comes first, so that a stranger's key is never put to work.
  const signer = trust.named(readSigner(x5c, malformed));
  const verdict = trust.validate(signer, now);
  const untrusted: Refuse = (fault) => grantRefusal('grant-untrusted', `${name} has an untrusted signer: ${fault}`);
  if (!verdict.ok) throw untrusted(printable(verdict.message));
  if (signer.principals.length === 0) throw untrusted('its certificate names no one');
  const key = keyOf(signer);
  const algorithm = key && grantAlgorithm(key);
  if (!key || !algorithm) throw untrusted(`its key must be ${GRANT_KEY_TYPES}`);
  if (alg !== algorithm) throw malformed(`the key of its signer calls for the algorithm ${algorithm}`);

  const { payload } = await compactVerify(text, key, { algorithms: [algorithm] }).catch(() => {
    throw grantRefusal('grant-altered', `${name} does not match its signature; pass a grant on exactly as it came`);
  });
  return { ...decodeClaims(payload, malformed), text, signer };
}

function readHeader(text: string, malformed: Refuse): { alg: unknown; x5c: string[] } {
  if (!COMPACT_JWS.test(text)) throw malformed('it is not a compact JWS');
  let header;
  try {
    header = decodeProtectedHeader(text);
  } catch {
    throw malformed('its header is not a JSON object');
  }
  if (header.typ !== GRANT_TYPE) throw malformed(`its type is not ${GRANT_TYPE}; a token cannot stand in for a grant`);
  const unknown = Object.keys(header).find((name) => !HEADERS.includes(name));
  if (unknown !== undefined) throw malformed(`it has the header ${quoted(unknown)}, which this server does not know`);
  const { alg, x5c } = header;
  if (!isStringList(x5c) || x5c.length > MAX_CHAIN_LENGTH) {
    throw malformed(`x5c must list 1 to ${MAX_CHAIN_LENGTH} certificates`);
  }
  return { alg, x5c };
}

function readSigner(x5c: readonly string[], malformed: Refuse): PeerCertificate {
  try {
    return describeChain(x5c.map((text) => Buffer.from(text, 'base64')));
  } catch (error) {
    throw malformed(`in x5c, ${printable(messageOf(error))}`);
  }
}

function keyOf(signer: PeerCertificate): KeyObject | undefined {
  try {
    if (!keys.has(signer)) keys.set(signer, signer.chain[0]!.publicKey);
  } catch {
    // Node does not know this type of key.
  }
  return keys.get(signer);
}
