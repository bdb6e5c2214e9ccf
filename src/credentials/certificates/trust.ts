import { type Logger, silentLogger } from '../../support/logger.js';
import { checkOptions, checkType, invalidArgument, isKeyed } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { harmless, warnOfProtection } from '../../support/warning.js';
import { checkFollowOptions, Followed, type FollowOptions } from './followed.js';
import { type CredentialSource, MAX_CRL_FILE_BYTES, pathsOf, type Source, sourceOf } from './formats/source.js';
import { type HostTrust, withCrls } from './host-trust.js';
import type { ChainStanding } from './paths/standing.js';
import type { PeerCertificate } from './peer.js';
import type { CrlSet } from './revocation/crl-files.js';
import { readTrust } from './trust-files.js';
import { type TrustedCas, TrustStore } from './trust-store.js';
import { isTrustDomain } from './x509/principals.js';

export type { ChainStanding };

/** The options of {@link loadTrust}. */
export interface TrustOptions extends FollowOptions {
  /** Revocation lists: files, folders or content. A CA that has none here is not checked. Default: none. */
  crl?: CredentialSource | readonly CredentialSource[];
  /** Whether to refuse a certificate that no current CRL covers. A root needs none. Default: false. */
  requireCrl?: boolean;
  /**
   * `'all'` applies the CRLs and `requireCrl` to token issuers, etcd and an https proxy too. Default: `'peers'`, with a
   * warning when the trust is first used for such a host.
   */
  crlsApplyTo?: 'peers' | 'all';
  /**
   * Roots by SPIFFE trust domain, as in `{ 'partner.test': 'partner.json' }`. Such a root proves the ids of its domain
   * and no other name, not even a host name. No other root proves those ids. Default: none.
   */
  trustDomains?: Readonly<Record<string, CredentialSource | readonly CredentialSource[]>>;
  /** Opens a PKCS#12 trust store, and checks a JKS trust store. Default: none. */
  passphrase?: string;
}

const CRLS_NOT_APPLIED =
  "this trust's CRLs are not applied to token issuers, etcd or an https proxy; " +
  "give loadTrust crlsApplyTo: 'all' to apply them, or 'peers' to end this warning";

/** The root certificates that peers must lead to, and the lists of certificates that are revoked. */
export class Trust {
  readonly #store: Followed<TrustStore>;
  readonly #logger: Logger;
  #crlsApplyTo: TrustOptions['crlsApplyTo'];

  /** @internal */
  constructor(store: Followed<TrustStore>, crlsApplyTo: TrustOptions['crlsApplyTo'], logger: Logger) {
    this.#store = store;
    this.#crlsApplyTo = crlsApplyTo;
    this.#logger = logger;
  }

  /** @internal Gives a new object after each change, even a change to the CRLs alone. */
  get current(): TrustedCas {
    return this.#store.value;
  }

  /** @internal For a connection that is about to be made to a token issuer, etcd or an https proxy. */
  forHost(): HostTrust {
    const store = this.#store.value;
    if (this.#crlsApplyTo === 'all') return withCrls(store);
    if (this.#crlsApplyTo === undefined && store.checksRevocation) {
      this.#crlsApplyTo = 'peers';
      warnOfProtection(this.#logger, { option: 'crlsApplyTo' }, CRLS_NOT_APPLIED);
    }
    return { ca: [...store.caPems] };
  }

  /** @internal Returns what removes the listener. */
  onChange(listener: () => void): () => void {
    return this.#store.onChange(listener);
  }

  /**
   * @internal Gives the peer with only the names that its root may prove. The two checks below refuse a peer that has
   * more.
   */
  named(peer: PeerCertificate): PeerCertificate {
    return this.#store.value.named(peer);
  }

  /** @internal Whether a chain that OpenSSL accepted in a handshake still leads to a root, unexpired and unrevoked. */
  standingOf(peer: PeerCertificate, now: number): ChainStanding {
    return this.#store.value.standingOf(peer, now);
  }

  /** @internal Full, strict path validation, for a client's chain that no handshake has seen. */
  validate(peer: PeerCertificate, now: number): ChainStanding {
    return this.#store.value.validate(peer, now);
  }

  /** Reads the files again now. If they cannot be used, this rejects with the reason and nothing changes. */
  reload(): Promise<void> {
    return this.#store.reload();
  }

  /** Stops following the files. The trust stays usable. */
  close(): void {
    this.#store.close();
  }
}

/**
 * Loads root certificates from files, folders or content, and follows the files. Nothing else is trusted, not even the
 * system's roots. Rejects with `INVALID_CREDENTIAL` if the certificates are unusable.
 */
export async function loadTrust(
  source: CredentialSource | readonly CredentialSource[],
  options: TrustOptions = {},
): Promise<Trust> {
  checkOptions(
    options,
    ['crl', 'requireCrl', 'crlsApplyTo', 'trustDomains', 'passphrase', 'watch', 'logger'],
    'loadTrust',
  );
  checkFollowOptions(options, 'loadTrust');
  const { crl = [], requireCrl = false, crlsApplyTo, trustDomains = {}, passphrase } = options;
  const logger = harmless(options.logger ?? silentLogger);
  checkType(requireCrl, 'boolean', 'loadTrust: requireCrl');
  if (![undefined, 'peers', 'all'].includes(crlsApplyTo)) {
    throw invalidArgument("loadTrust: crlsApplyTo must be 'peers' or 'all'");
  }
  checkType(passphrase, 'string', 'loadTrust: passphrase');
  const cas = await sourcesOf(source, 'trust');
  const domains = await domainsOf(trustDomains);
  const crls = await sourcesOf(crl, 'crl', MAX_CRL_FILE_BYTES);
  if (cas.length + domains.size === 0)
    throw invalidArgument('loadTrust needs at least one source of root certificates');
  let decoded: CrlSet | undefined;
  const load = async (): Promise<TrustStore> => {
    const contents = await readTrust({ cas, domains, crls, passphrase }, decoded, Date.now(), logger);
    decoded = contents.crls;
    if (requireCrl && decoded.size === 0) {
      warnOfProtection(
        logger,
        { reason: 'crl-missing' },
        'requireCrl is set and no CRL is given, so every peer is refused',
      );
    }
    return new TrustStore(contents, requireCrl, logger);
  };
  const paths = pathsOf([...cas, ...[...domains.values()].flat(), ...crls]);
  const store = await Followed.start({ what: 'trust', paths, load, same: (a, b) => a.equals(b) }, options);
  return new Trust(store, crlsApplyTo, logger);
}

async function domainsOf(given: unknown): Promise<Map<string, Source[]>> {
  if (!isKeyed(given)) {
    throw invalidArgument("loadTrust: trustDomains must be an object such as { 'partner.test': 'partner.crt' }");
  }
  const domains = new Map<string, Source[]>();
  for (const [domain, source] of Object.entries(given)) {
    const option = `trustDomains[${quoted(domain)}]`;
    if (!isTrustDomain(domain)) {
      throw invalidArgument(`loadTrust: ${option}: a trust domain is written as partner.test, in lower case`);
    }
    const sources = await sourcesOf(source, option);
    if (sources.length === 0) throw invalidArgument(`loadTrust: ${option} needs at least one source of roots`);
    domains.set(domain, sources);
  }
  return domains;
}

function sourcesOf(given: unknown, option: string, maxBytes?: number): Promise<Source[]> {
  if (!Array.isArray(given)) return Promise.all([sourceOf(given, option, maxBytes)]);
  return Promise.all(given.map((value, index) => sourceOf(value, `${option}[${index}]`, maxBytes)));
}
