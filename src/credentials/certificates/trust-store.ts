import type { Logger } from '../../support/logger.js';
import { printable } from '../../support/text.js';
import { checkHandshakePath, checkSignerPath, type Path } from './paths/path-rules.js';
import { checkLinks, PathSearch } from './paths/search.js';
import { allOf, checkDates, refusal, type ChainRefusal, type ChainStanding } from './paths/standing.js';
import type { PeerCertificate } from './peer.js';
import type { CrlSet } from './revocation/crl-files.js';
import { RevocationChecker } from './revocation/revocation.js';
import type { TrustDomains } from './trust-domains.js';
import { type Facts, factsOf, isRoot, titleOf } from './x509/facts.js';
import { quotedName } from './x509/names.js';

/** What the files of a trust hold. */
export interface TrustContents {
  /** Roots, intermediates and the certificates of CRL signers, each once. */
  readonly certificates: readonly Facts[];
  readonly domains: TrustDomains;
  readonly crls: CrlSet;
}

/** The CA certificates of a trust, in PEM, for OpenSSL. */
export interface TrustedCas {
  /**
   * The CAs for a connection that OpenSSL alone judges, by host name. The roots that are bound to a trust domain are
   * left out.
   */
  readonly caPems: readonly string[];
  /** The CAs for a connection whose peer then goes through `named` and `standingOf`. */
  readonly peerCaPems: readonly string[];
}

type Verdicts = WeakMap<PeerCertificate, { readonly from: number; readonly standing: ChainStanding & { ok: true } }>;
type PathRules = (path: Path) => ChainRefusal | undefined;

const HANDSHAKE_REASONS = [
  'certificate-expired',
  'certificate-not-yet-valid',
  'certificate-revoked',
  'crl-expired',
  'crl-missing',
];

/** One version of what is trusted, and the verdicts reached under it. */
export class TrustStore implements TrustedCas {
  readonly caPems: readonly string[];
  readonly peerCaPems: readonly string[];
  readonly checksRevocation: boolean;
  readonly #search: PathSearch;
  readonly #domains: TrustDomains;
  readonly #limitsNames: boolean;
  readonly #revocation: RevocationChecker;
  readonly #summary: string;
  readonly #named = new WeakMap<PeerCertificate, PeerCertificate>();
  readonly #handshakes: Verdicts = new WeakMap();
  readonly #signers: Verdicts = new WeakMap();

  constructor({ certificates, domains, crls }: TrustContents, requireCrl: boolean, logger: Logger) {
    const pemOf = ({ certificate }: Facts): string => certificate.toString();
    const cas = certificates.filter((facts) => facts.isCa || isRoot(facts));
    this.peerCaPems = Object.freeze(cas.map(pemOf));
    this.caPems = Object.freeze(cas.filter((facts) => domains.of(facts).length === 0).map(pemOf));
    this.checksRevocation = requireCrl || crls.size > 0;
    this.#search = new PathSearch(certificates);
    this.#domains = domains;
    this.#limitsNames = cas.some((facts) => isRoot(facts) && domains.limits(facts));
    const areAlike = (root: Facts, other: Facts): boolean => domains.of(root).join() === domains.of(other).join();
    this.#revocation = new RevocationChecker(crls.values(), { requireCrl, logger, search: this.#search, areAlike });
    const entries = certificates.map((facts) => pemOf(facts) + domains.of(facts).join());
    this.#summary = [...entries, ...crls.keys()].sort().join('\n');
  }

  equals(other: TrustStore): boolean {
    return this.#summary === other.#summary;
  }

  named(peer: PeerCertificate): PeerCertificate {
    if (!this.#limitsNames) return peer;
    let named = this.#named.get(peer);
    if (!named) {
      named = this.#narrow(peer);
      this.#named.set(peer, named);
    }
    return named;
  }

  standingOf(peer: PeerCertificate, now: number): ChainStanding {
    const standing = this.#remembered(this.#handshakes, peer, now, checkHandshakePath);
    if (standing.ok || HANDSHAKE_REASONS.includes(standing.reason)) return standing;
    return refusal('certificate-untrusted', standing.message);
  }

  validate(peer: PeerCertificate, now: number): ChainStanding {
    return this.#remembered(this.#signers, peer, now, checkSignerPath);
  }

  // A peer that would be left with no name keeps all its names, so that `#checkNames` then refuses the peer.
  #narrow(peer: PeerCertificate): PeerCertificate {
    const [most] = this.#search
      .signed(peer.chain.map(factsOf))
      .map((path) => this.#domains.namesProvedBy(path))
      .sort((a, b) => b.principals.length - a.principals.length);
    if (!most?.principals.length) return peer;
    if (most.provesHosts && most.principals.length === peer.principals.length) return peer;
    return Object.freeze({ ...peer, principals: Object.freeze(most.principals), provesHosts: most.provesHosts });
  }

  #remembered(verdicts: Verdicts, peer: PeerCertificate, now: number, rules: PathRules): ChainStanding {
    const known = verdicts.get(peer);
    if (known && now >= known.from && now < known.standing.until) return known.standing;
    const standing = this.#judge(peer.chain.map(factsOf), now, (path) => rules(path) ?? this.#checkNames(peer, path));
    if (standing.ok) verdicts.set(peer, { from: now, standing });
    return standing;
  }

  #judge(shown: Facts[], now: number, rules: PathRules): ChainStanding {
    const paths = this.#search.byName(shown);
    if (!paths) return refusal('certificate-untrusted', 'the chain has too many possible paths to check');
    const standings = paths.flatMap((path): ChainStanding[] => {
      const link = checkLinks(path);
      if (link === 'forged') return [];
      if (link) return [link];
      const revocation = this.#revocation.check(path, now);
      return [allOf([revocation, ...path.map((facts) => checkDates(facts, now)), rules(path) ?? revocation])];
    });
    // OpenSSL may have taken any of the paths, so a revocation on one path is not made good by another.
    const revoked = standings.find((standing) => !standing.ok && standing.reason === 'certificate-revoked');
    const [longest] = standings.filter((standing) => standing.ok).sort((a, b) => b.until - a.until);
    return revoked ?? longest ?? standings[0] ?? untrusted(shown);
  }

  // A peer that was never narrowed, or was narrowed under an earlier trust, must not keep a name that it has lost.
  #checkNames(peer: PeerCertificate, path: Path): ChainRefusal | undefined {
    if (!this.#limitsNames) return undefined;
    const { principals, provesHosts } = this.#domains.namesProvedBy(path);
    const proved = new Set(principals);
    const lost = peer.principals.filter((name) => !proved.has(name));
    if (lost.length === 0 && (provesHosts || !peer.provesHosts)) return undefined;
    const names = printable(lost.join(', '), 300) || 'host names';
    const problem = `leads to the root ${titleOf(path.at(-1)!)}, which is not trusted for ${names}`;
    return refusal('certificate-untrusted', `certificate ${titleOf(path[0]!)} ${problem}; see trustDomains`);
  }
}

function untrusted(shown: Facts[]): ChainRefusal {
  const message =
    `certificate ${titleOf(shown[0]!)} does not lead to a trusted root: its chain ends at the issuer ` +
    `${quotedName(shown.at(-1)!.issuer)}; trust that CA, or have the missing intermediate sent along`;
  return refusal('certificate-untrusted', message);
}
