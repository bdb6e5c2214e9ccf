// This file decides whose CRLs speak for a certificate, and what follows when no CRL does.
import type { Logger } from '../../../support/logger.js';
import { isFirstTime } from '../../../support/remember.js';
import { warnOfProtection } from '../../../support/warning.js';
import { allows, type Path } from '../paths/path-rules.js';
import type { PathSearch } from '../paths/search.js';
import { allOf, checkDates, refusal, type ChainStanding } from '../paths/standing.js';
import { type Facts, namesAsIssuer, titleOf } from '../x509/facts.js';
import { KeyUsage } from '../x509/identifiers.js';
import type { Crl } from './crl.js';
import { checkCurrent, isCovered, isListed } from './lists.js';

export interface RevocationSettings {
  readonly requireCrl: boolean;
  readonly logger: Logger;
  readonly search: PathSearch;
  /** Whether the trust lets two roots prove the same names. */
  readonly areAlike: (root: Facts, other: Facts) => boolean;
}

/** Another key under the issuer's name, whose CAs have the same names as the issuer's. */
interface OtherKey {
  readonly path: Path;
  readonly crls: readonly Crl[];
  /**
   * A key under the same root belongs to the same CA. Another root may have been re-keyed, or may be a stranger of the
   * same name.
   */
  readonly hasSameRoot: boolean;
}

// A serial number of over 48 bits is taken to be random. A CA that counts its certificates reaches another CA's
// numbers, but a CA that draws random numbers never does.
const RANDOM_SERIAL = /[\da-f]{13}/;
const MAX_WARNINGS = 256;

/** Checks paths against the CRLs of one version of a trust. */
export class RevocationChecker {
  readonly #byIssuer = new Map<string, Crl[]>();
  readonly #settings: RevocationSettings;
  readonly #warned = new Set<string>();

  constructor(crls: Iterable<Crl>, settings: RevocationSettings) {
    this.#settings = settings;
    for (const crl of crls) this.#byIssuer.set(crl.issuer.key, [...(this.#byIssuer.get(crl.issuer.key) ?? []), crl]);
  }

  /** Checks each certificate on a path whose signatures hold. */
  check(path: Path, now: number): ChainStanding {
    return this.#checkPath(path, now, (signer) => this.#checkSigner(signer, now));
  }

  // A key off the path vouches only while its own path holds. No further off-path key can vouch for that path in turn.
  #checkSigner(path: Path, now: number): ChainStanding {
    const unvouched = (): ChainStanding =>
      refusal('crl-missing', 'the key that signed a CRL needs a CRL from yet another key');
    return allOf([...path.map((facts) => checkDates(facts, now)), this.#checkPath(path, now, unvouched)]);
  }

  #checkPath(path: Path, now: number, checkSigner: (signer: Path) => ChainStanding): ChainStanding {
    const standings = path.map((_, depth) => this.#checkFirst(path.slice(depth), now, checkSigner));
    return standings.find((standing) => !standing.ok && standing.reason === 'certificate-revoked') ?? allOf(standings);
  }

  #checkFirst(path: Path, now: number, checkSigner: (signer: Path) => ChainStanding): ChainStanding {
    const [facts, above] = [path[0]!, path.slice(1)];
    const issuer = above[0] ?? facts;
    const named = this.#byIssuer.get(issuer.subject.key) ?? [];
    const own = named.filter((crl) => crl.isSignedBy(issuer));
    const foreign = named.filter((crl) => !crl.isSignedBy(issuer));
    const otherKeys = above.length > 0 && foreign.length > 0 ? this.#otherKeys(above, foreign) : [];

    if (isListed(own, facts) || otherKeys.some((key) => this.#revokes(key, facts))) {
      return refusal('certificate-revoked', `certificate ${titleOf(facts)} (serial ${facts.serial}) is revoked`);
    }
    if (this.#isBadlySigned(own, foreign, issuer, above)) {
      return refusal('certificate-untrusted', `the CRL given for ${titleOf(issuer)} is not validly signed by it`);
    }
    const current = checkCurrent(own, issuer, now);
    // A root is trusted because it is listed, and needs no CRL.
    if (!current.ok || above.length === 0 || isCovered(own, facts)) return current;

    const offers = otherKeys
      .filter(({ hasSameRoot, crls }) => hasSameRoot && isCovered([...own, ...crls], facts))
      .map(({ path: signer, crls }) => {
        const isOnPath = signer.every((each) => above.includes(each));
        return allOf([current, isOnPath ? current : checkSigner(signer), checkCurrent(crls, issuer, now)]);
      });
    const decisive = offers.find(({ ok }) => ok) ?? offers.find((offer) => !offer.ok && offer.reason === 'crl-expired');
    if (decisive) return decisive;

    const gap = `no CRL of ${titleOf(issuer)} covers certificate ${titleOf(facts)}`;
    if (this.#settings.requireCrl)
      return refusal('crl-missing', `${gap}, and one is required; add that CA's CRL to the crl option`);
    const remedy = 'add the missing part or the certificate of its signer, or set requireCrl to refuse it';
    if (named.length > 0) this.#warnOnce('crl-missing', issuer, `${gap}, so its revocation would be missed; ${remedy}`);
    return current;
  }

  #otherKeys(issuerPath: Path, foreign: readonly Crl[]): OtherKey[] {
    const { search, areAlike } = this.#settings;
    const [issuer, root] = [issuerPath[0]!, issuerPath.at(-1)!];
    return this.#namesakes(issuer, issuerPath)
      .filter((signer) => signer.keyDigest !== issuer.keyDigest && allows(signer, KeyUsage.cRLSign))
      .flatMap((signer) => search.signed([signer, ...issuerPath]))
      .filter((path) => namesAlong(path) === namesAlong(issuerPath) && areAlike(root, path.at(-1)!))
      .map((path) => ({
        path,
        crls: foreign.filter((crl) => crl.isSignedBy(path[0]!)),
        hasSameRoot: path.at(-1)!.keyDigest === root.keyDigest,
      }));
  }

  #namesakes({ subject }: Facts, path: Path): Facts[] {
    const onPath = path.filter((facts) => facts.subject.key === subject.key);
    return [...new Set([...this.#settings.search.named(subject.key), ...onPath])];
  }

  #revokes({ path, crls, hasSameRoot }: OtherKey, facts: Facts): boolean {
    if (!isListed(crls, facts)) return false;
    if (hasSameRoot || RANDOM_SERIAL.test(facts.serial)) return true;
    const problem = `a CRL under another root of the same name lists the serial number of ${titleOf(facts)}`;
    const remedy = "if that root replaces this one, add the certificate that links them, or the old key's CRL";
    this.#warnOnce('crl-ambiguous', path[0]!, `${problem}, and is not applied; ${remedy}`);
    return false;
  }

  // A list that points to the issuer, and that no known key has signed, leaves revocation unknown.
  #isBadlySigned(own: readonly Crl[], foreign: readonly Crl[], issuer: Facts, path: Path): boolean {
    if (own.length > 0 && !allows(issuer, KeyUsage.cRLSign)) return true;
    return foreign
      .filter((crl) => namesAsIssuer(crl, issuer) && (crl.authorityKeyId !== undefined || own.length === 0))
      .some((crl) => !this.#namesakes(issuer, path).some((key) => namesAsIssuer(crl, key) && crl.isSignedBy(key)));
  }

  #warnOnce(reason: string, ca: Facts, message: string): void {
    if (!isFirstTime(this.#warned, `${reason} ${ca.keyDigest}`, MAX_WARNINGS)) return;
    warnOfProtection(this.#settings.logger, { reason }, message);
  }
}

/** The names of the CAs on a path. A CA that has vouched for its own new key counts once. */
function namesAlong(path: Path): string {
  const names = path.map(({ subject }) => subject.key);
  return JSON.stringify(names.filter((name, depth) => name !== names[depth + 1]));
}
