// This file decides which names each root may prove.
import { quoted } from '../../support/text.js';
import type { Path } from './paths/path-rules.js';
import { type Facts, titleOf } from './x509/facts.js';
import { domainsNamedBy, principalsOf, trustDomainOf } from './x509/principals.js';
import { badCredential } from './x509/problem.js';

/** What a path proves of its leaf. */
export interface ProvenNames {
  readonly principals: readonly string[];
  /** Whether the host names and addresses in the leaf count. */
  readonly provesHosts: boolean;
}

/** The SPIFFE trust domains of one version of a trust. */
export class TrustDomains {
  readonly #reserved: ReadonlySet<string>;
  // Domains are kept by key, so that a root stays bound in any other certificate of its key, such as a renewal or a
  // cross-signature.
  readonly #byKey = new Map<string, string[]>();

  constructor(roots: ReadonlyMap<string, readonly Facts[]>) {
    this.#reserved = new Set(roots.keys());
    for (const [domain, list] of roots) {
      for (const root of list) {
        checkOwnDomain(root, domain);
        this.#byKey.set(root.keyDigest, [...new Set([...this.of(root), domain])].sort());
      }
    }
  }

  /** The domains for which a certificate's key was listed. Empty if the key is not bound. */
  of({ keyDigest }: Facts): readonly string[] {
    return this.#byKey.get(keyDigest) ?? [];
  }

  /** Whether trusting this root can leave any leaf with fewer names than the leaf carries. */
  limits(root: Facts): boolean {
    return this.#reserved.size > 0 || domainsNamedBy(root).length > 0;
  }

  namesProvedBy(path: Path): ProvenNames {
    const root = path.at(-1)!;
    const bound = path.map((facts) => this.of(facts)).filter((domains) => domains.length > 0);
    const limits = [...bound, domainsNamedBy(root)].filter((domains) => domains.length > 0);
    const isProved = (principal: string): boolean => {
      const domain = trustDomainOf(principal);
      if (domain === undefined) return bound.length === 0;
      if (this.#reserved.has(domain) && !this.of(root).includes(domain)) return false;
      return limits.every((domains) => domains.includes(domain));
    };
    return { principals: principalsOf(path[0]!).filter(isProved), provesHosts: bound.length === 0 };
  }
}

// Two files that were swapped would let each partner issue the other's ids.
function checkOwnDomain(root: Facts, domain: string): void {
  const own = domainsNamedBy(root);
  if (own.length === 0 || own.includes(domain)) return;
  const message = `the root ${titleOf(root)} is given for ${quoted(domain)}, but says that it is for ${quoted(own[0]!)}; check trustDomains for swapped files`;
  throw badCredential('trust-domain-mismatch', message);
}
