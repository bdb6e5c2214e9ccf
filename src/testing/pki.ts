import { isSpiffeId } from '../constraints/refused-names.js';
import { X509Certificate } from 'node:crypto';
import { Identity, loadIdentity } from '../credentials/certificates/identity.js';
import { loadTrust, type Trust } from '../credentials/certificates/trust.js';
import type { CertificateRequest, Issued } from '../credentials/development/pki-authority.js';
import * as rules from '../credentials/development/pki-options.js';
import { checkOptions, invalidArgument } from '../support/options.js';

/** The options of {@link createTestPki}. */
export interface TestPkiOptions {
  /** The CA's key type, and the default for all that the CA issues. Default: `'ecdsa'`. */
  keyType?: 'rsa' | 'ecdsa' | 'ed25519';
  /** The trust domain of the SPIFFE names. Default: `'dev.test'`. */
  trustDomain?: string;
  /** The common name of the CA. Default: `'Test CA'`. */
  name?: string;
}

/**
 * How a test certificate differs from an ordinary certificate. Times are in milliseconds since the epoch, cut to
 * seconds.
 */
export interface TestCertificateOptions {
  /** Default: the CA's key type. */
  keyType?: 'rsa' | 'ecdsa' | 'ed25519';
  /** Host names and IP addresses. Default: localhost, 127.0.0.1 and ::1. */
  hosts?: readonly string[];
  /** Default: five minutes ago, or five minutes before a `notAfter` that has passed. */
  notBefore?: number;
  /** Default: a year from now, or from a `notBefore` that is yet to come. */
  notAfter?: number;
  /** Default: `'both'`. */
  usage?: 'client' | 'server' | 'both';
}

/** A throwaway CA that lives in memory. */
export interface TestPki {
  /** Trusts the root. */
  readonly trust: Trust;
  /** This CA's certificate; for an intermediate, followed by those above it. */
  readonly caPem: string;
  /** An identity with the principals `x500:CN=<name>,O=Dev` and `spiffe://<trustDomain>/<name>`, and its hosts. */
  identity(name: string, options?: TestCertificateOptions): Promise<Identity>;
  /** Like `identity`, but gives PEM with the intermediates. The certificate may be expired or not yet valid. */
  issue(name: string, options?: TestCertificateOptions): Promise<{ cert: string; key: string }>;
  /** A CA below this CA. Default name: this CA's, followed by `intermediate`. */
  intermediate(name?: string, options?: Omit<TestCertificateOptions, 'hosts' | 'usage'>): Promise<TestPki>;
  /** A CRL in PEM that revokes identities or PEM certificates of this CA. Default `nextUpdate`: a year from now. */
  crl(revoked: readonly (Identity | string)[], options?: { nextUpdate?: number }): Promise<string>;
}

interface Lineage {
  readonly name: string;
  readonly keyType: rules.KeyType;
  readonly trustDomain: string;
  readonly trust: Trust;
  readonly rootPem: string;
  /** This CA and those above it, without the root. */
  readonly intermediatesPem: string;
}

const YEAR_MS = 365 * rules.DAY_MS;
// The import is made on demand, so that only issuing loads node-forge.
const loadAuthority = async () => (await import('../credentials/development/pki-authority.js')).Authority;

/** Makes a CA for a test. Nothing is written to disk. */
export async function createTestPki(options: TestPkiOptions = {}): Promise<TestPki> {
  checkOptions(options, ['keyType', 'trustDomain', 'name'], 'createTestPki');
  const { name = 'Test CA', keyType = 'ecdsa', trustDomain = rules.DEFAULT_TRUST_DOMAIN } = options;
  rules.checkTrustDomain(trustDomain, 'createTestPki: trustDomain');
  // The root is valid at any time to which a test may set its clock.
  const request = requestFor(name, { keyType, notBefore: 0, notAfter: Date.now() + 100 * YEAR_MS }, 'createTestPki');
  const root = await (await loadAuthority()).root(request);
  const trust = await loadTrust(root.cert);
  return pkiOf(root, { name, keyType, trustDomain, trust, rootPem: root.cert, intermediatesPem: '' });
}

async function pkiOf(ca: Issued, lineage: Lineage): Promise<TestPki> {
  const authority = new (await loadAuthority())(ca);
  const { trust, trustDomain, intermediatesPem } = lineage;
  const issue: TestPki['issue'] = async (name, options = {}) => {
    checkOptions(options, ['keyType', 'hosts', 'notBefore', 'notAfter', 'usage'], 'test certificate');
    const { keyType = lineage.keyType, hosts = rules.LOOPBACK_HOSTS, usage = 'both' } = options;
    const request = requestFor(name, { ...options, keyType }, 'test certificate');
    const spiffeId = `spiffe://${trustDomain}/${name}`;
    if (!isSpiffeId(spiffeId)) {
      throw invalidArgument(
        'test certificate: a name may have only letters, digits, ".", "-" and "_", with "/" between parts',
      );
    }
    rules.checkHosts(hosts, 'test certificate: hosts');
    rules.checkChoice(usage, rules.USAGES, 'test certificate: usage');
    const { cert, key } = await authority.leaf({ ...request, spiffeId, hosts, usage });
    return { cert: cert + intermediatesPem, key };
  };
  return {
    trust,
    caPem: intermediatesPem + lineage.rootPem,
    issue,
    identity: async (name, options) => loadIdentity(await issue(name, options)),
    async intermediate(name = `${lineage.name} intermediate`, options = {}) {
      checkOptions(options, ['keyType', 'notBefore', 'notAfter'], 'test intermediate');
      const { keyType = lineage.keyType, notBefore = 0, notAfter = Date.now() + 100 * YEAR_MS } = options;
      const issued = await authority.intermediate(
        requestFor(name, { keyType, notBefore, notAfter }, 'test intermediate'),
      );
      return pkiOf(issued, { ...lineage, name, keyType, intermediatesPem: issued.cert + intermediatesPem });
    },
    crl: (revoked, options = {}) =>
      Promise.resolve().then(() => {
        checkOptions(options, ['nextUpdate'], 'test CRL');
        rules.checkMoment(options.nextUpdate, 'test CRL: nextUpdate');
        const { notBefore, notAfter } = validity({ notAfter: options.nextUpdate });
        return authority.crl(issuedBy(ca, revoked), notBefore, notAfter);
      }),
  };
}

function requestFor(name: string, options: TestCertificateOptions, where: string): CertificateRequest {
  if (typeof name !== 'string' || name === '') throw invalidArgument(`${where}: the name must be a non-empty string`);
  rules.checkChoice(options.keyType, rules.KEY_TYPES, `${where}: keyType`);
  rules.checkMoment(options.notBefore, `${where}: notBefore`);
  rules.checkMoment(options.notAfter, `${where}: notAfter`);
  return { name, keyType: options.keyType!, ...validity(options) };
}

function validity({ notBefore, notAfter }: TestCertificateOptions): { notBefore: number; notAfter: number } {
  const now = Date.now();
  return {
    notBefore: notBefore ?? Math.max(Math.min(now, notAfter ?? now) - rules.BACKDATE_MS, 0),
    notAfter: notAfter ?? Math.max(now, notBefore ?? now) + YEAR_MS,
  };
}

function issuedBy(ca: Issued, revoked: readonly (Identity | string)[]): X509Certificate[] {
  const issuer = new X509Certificate(ca.cert);
  try {
    const certificates = revoked.map(
      (item) => new X509Certificate(item instanceof Identity ? item.current.certPem : item),
    );
    if (certificates.every((certificate) => certificate.checkIssued(issuer))) return certificates;
  } catch {
    // The list is refused below.
  }
  throw invalidArgument('test CRL: give a list of identities or PEM certificates that this very CA issued');
}
