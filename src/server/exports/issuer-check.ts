// A rule about tokens is written without the server in view, so this file checks such rules against the server's
// issuers.
import type { Allow } from '../../access/allow.js';
import { mistakesInDeny } from '../../constraints/deny-mistakes.js';
import { jwtPrincipal, normalizePattern } from '../../constraints/principal.js';
import { issuerMatcher, tokenRulesIn, type CallerRule } from '../../constraints/token-rule.js';
import { RemoteError } from '../../errors.js';
import type { ExportedObject } from '../../exports/exported-object.js';
import type { PolicyContent } from '../../negotiation/policy-source.js';
import type { Reason } from '../../reasons.js';
import type { Logger } from '../../support/logger.js';
import { suggest } from '../../support/options.js';
import { isFirstTime } from '../../support/remember.js';
import { printable, quoted } from '../../support/text.js';
import { warnOfProtection } from '../../support/warning.js';

const MAX_WARNINGS = 100;

export class IssuerCheck {
  readonly #warned = new Set<string>();
  readonly #reviewed = new WeakSet<object>();

  /** `issuers` has an entry for each tenant of a template. */
  constructor(
    private readonly issuers: readonly string[],
    private readonly logger: Logger,
  ) {}

  /** Throws unless the rules in an object's code fit. */
  code(object: ExportedObject): void {
    for (const { name, inherited } of object.methods.values()) {
      const where = `${object.name}.${name}`;
      this.rule('allow', inherited.declared.allow.rule, where);
      for (const { rule } of inherited.declared.deny) {
        this.rule('deny', rule, where);
        this.#warnOfMistakes(rule, object.name);
      }
    }
  }

  /** Throws unless the entries that guard these objects fit. The rest of the file may be meant for other servers. */
  policy(content: PolicyContent, objects: readonly ExportedObject[]): void {
    const methods = objects.flatMap((object) => [...object.methods.values()]);
    // Each set of entries is checked once, since methods may return many objects that share their entries.
    const distinct = new Map(methods.map((method) => [JSON.stringify(method.inherited.policyKeys), method]));
    for (const { allow, deny, source } of [...distinct.values()].flatMap((method) => method.entriesIn(content))) {
      this.rule('allow', allow, source, 'policy-mismatch');
      this.rule('deny', deny, source, 'policy-mismatch');
    }
  }

  rule(kind: 'allow' | 'deny', rule: Allow | undefined, where: string, reason?: Reason): void {
    if (typeof rule !== 'object') return;
    const problem = this.#problemIn(kind, rule);
    if (problem) throw new RemoteError('INVALID_ARGUMENT', `${printable(where)}: ${problem}`, { reason });
    if (kind === 'deny') for (const entry of rule) if (typeof entry === 'string') this.#checkDenied(entry, where);
  }

  /** This is only for rules in code, since a policy file warns of its own mistakes as it is read. */
  #warnOfMistakes(rule: readonly CallerRule[], name: string): void {
    if (this.#reviewed.has(rule)) return;
    this.#reviewed.add(rule);
    for (const message of rule.flatMap(mistakesInDeny)) {
      if (!isFirstTime(this.#warned, message, MAX_WARNINGS)) continue;
      warnOfProtection(this.logger, { source: printable(name) }, message);
    }
  }

  /**
   * An unknown issuer gets only a warning, since the name may be meant for an actor, or for another server with the
   * same policy.
   */
  #checkDenied(written: string, where: string): void {
    const pattern = normalizePattern(written, where);
    if (!pattern.startsWith('jwt:') || this.issuers.length === 0) return;
    const reaches = (start: string): boolean =>
      pattern.startsWith(start) || (pattern.endsWith('/*') && start.startsWith(pattern.slice(0, -1)));
    if (this.issuers.some((issuer) => reaches(jwtPrincipal(issuer, '')))) return;
    if (!isFirstTime(this.#warned, pattern, MAX_WARNINGS)) return;
    const message = `deny has ${quoted(pattern)}, which matches no token that this server accepts; check its issuer`;
    warnOfProtection(this.logger, { source: printable(where) }, message);
  }

  #problemIn(kind: 'allow' | 'deny', rules: readonly CallerRule[]): string | undefined {
    const { issuers } = this;
    for (const { issuer } of tokenRulesIn(rules)) {
      // Any issuer can write any claim, so a second issuer would gain the access that was meant for the first.
      if (issuer === undefined && issuers.length !== 1) {
        return `a rule on claims needs its issuer, since this server accepts ${issuers.length} issuers; it is optional only with exactly one`;
      }
      // A misspelt issuer in `allow` admits nobody, which shows at once. In `deny` it denies nobody, which would never
      // show.
      if (issuer === undefined || kind === 'allow' || issuers.length === 0) continue;
      if (issuers.map((each) => jwtPrincipal(each, '')).some(issuerMatcher(issuer))) continue;
      return `deny names the issuer ${quoted(issuer)}, which this server does not accept; ${suggest(issuer, issuers)}`;
    }
    return undefined;
  }
}
