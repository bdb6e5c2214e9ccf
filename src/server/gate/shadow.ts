// A shadow policy is on trial. It is asked about each admitted call, and its answer is only audited.
import { admit } from '../../access/admission.js';
import type { Login } from '../../access/login.js';
import { combine, unrestricted, type Rules } from '../../access/rules.js';
import { messageOf } from '../../errors.js';
import type { ExportedMethod, ExportedObject } from '../../exports/exported-object.js';
import type { PolicyContent, PolicySource } from '../../negotiation/policy-source.js';
import type { Logger } from '../../support/logger.js';
import { remember } from '../../support/remember.js';
import type { Refusal } from '../../wire/failure.js';

const MAX_MISMATCHES = 1024;
// The call has passed the code's rules already, and an `allow` function is not asked again.
const CODE = unrestricted();

export class Shadow {
  readonly #rules = new WeakMap<ExportedMethod, { version: PolicyContent; rules: Rules }>();
  readonly #logged = new Map<string, true>();

  constructor(
    readonly policy: PolicySource,
    private readonly logger: Logger,
  ) {}

  /** What the policy would tell a call that has been admitted. */
  refusalOf(login: Login, method: ExportedMethod, now: number): Refusal | undefined {
    const version = this.policy.current;
    let known = this.#rules.get(method);
    if (known?.version !== version) {
      known = { version, rules: combine(CODE, method.entriesIn(version)) };
      this.#rules.set(method, known);
    }
    return admit(login, { name: method.name, rules: known.rules }, now);
  }

  /** Tries `claim` on the policy. What would stop the export under enforcement is logged, once. */
  tryClaim(object: ExportedObject, claim: (policy: PolicySource) => () => void): (() => void) | undefined {
    try {
      return claim(this.policy);
    } catch (thrown) {
      const error = messageOf(thrown);
      if (this.#logged.has(error)) return undefined;
      remember(this.#logged, error, true, MAX_MISMATCHES);
      this.logger.error({ object: object.name, error }, 'if the shadow policy were enforced, this export would fail');
      return undefined;
    }
  }
}
