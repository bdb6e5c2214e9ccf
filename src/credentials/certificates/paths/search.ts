import { type Facts, isRoot, isSignedBy, namesAsIssuer } from '../x509/facts.js';
import { checkIssuer, type Path } from './path-rules.js';
import type { ChainRefusal } from './standing.js';

// The search is bounded, since certificates that all name each other make a factorial number of paths.
const MAX_SEARCH_STEPS = 256;

/** Finds the paths from a certificate to the roots. As in OpenSSL, only a self-signed certificate ends a path. */
export class PathSearch {
  readonly #bySubject = new Map<string, Facts[]>();
  readonly #roots: ReadonlySet<Facts>;

  constructor(trusted: readonly Facts[]) {
    for (const facts of trusted) this.#bySubject.set(facts.subject.key, [...this.named(facts.subject.key), facts]);
    this.#roots = new Set(trusted.filter(isRoot));
  }

  /** The trust's own certificates with this subject. */
  named(subjectKey: string): readonly Facts[] {
    return this.#bySubject.get(subjectKey) ?? [];
  }

  /**
   * Finds the paths from the first certificate, with the help of the others, by names alone. Gives nothing if there are
   * too many paths.
   */
  byName(shown: readonly Facts[]): Path[] | undefined {
    const [leaf, ...rest] = new Set(shown.map((facts) => this.#ownCopyOf(facts) ?? facts));
    const paths: Path[] = [];
    const open: Path[] = [[leaf!]];
    for (const path of open) {
      const top = path.at(-1)!;
      if (this.#roots.has(top)) {
        paths.push(path);
        continue;
      }
      for (const issuer of new Set([...this.named(top.issuer.key), ...rest])) {
        if (namesAsIssuer(top, issuer) && !path.includes(issuer)) open.push([...path, issuer]);
      }
      if (open.length > MAX_SEARCH_STEPS) return undefined;
    }
    return paths;
  }

  /** The paths on which each certificate is signed by the next, and each signer is a CA. */
  signed(shown: readonly Facts[]): Path[] {
    return (this.byName(shown) ?? []).filter((path) => checkLinks(path) === undefined);
  }

  #ownCopyOf({ subject, certificate }: Facts): Facts | undefined {
    return this.named(subject.key).find((own) => own.certificate.raw.equals(certificate.raw));
  }
}

/** Checks from the root down, so that no work is spent on a key that a trusted CA has not vouched for. */
export function checkLinks(path: Path): ChainRefusal | 'forged' | undefined {
  for (let depth = path.length - 1; depth > 0; depth--) {
    const refused = checkIssuer(path[depth]!, depth === path.length - 1);
    if (refused) return refused;
    if (!isSignedBy(path[depth - 1]!, path[depth]!)) return 'forged';
  }
  return undefined;
}
