import { compileAllow, type Allow, type Caller } from '../../access/allow.js';
import { nobody } from '../../access/rules.js';
import type { CallerRule } from '../../constraints/token-rule.js';
import { isPlainObject } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import type { Refusal } from '../../wire/failure.js';
import type { NameOwner } from '../store/store.js';

/** One rule for all names, or rules by name prefix, of which the longest that matches decides. */
export type AllowByPrefix = Allow | Readonly<Record<string, Allow>>;

/** Who asks for a change: a remote caller, or the process that hosts the registry. */
export type Requester = Caller | 'host';

/** Who may change names. */
export interface RuleOptions {
  /** Who may bind names, and change those that they own. Default: nobody. */
  writers?: AllowByPrefix;
  /** Which writers may join the replicas of another owner. Default: nobody. */
  replicas?: AllowByPrefix;
  /** Who may change any name, whoever owns it. Default: nobody. */
  administrators?: Allow;
}

interface PrefixRule {
  prefix: string;
  allow: Allow;
  where: string;
  admits: (caller: Caller) => boolean;
}

const NO_WRITERS: Refusal = {
  code: 'ACCESS_DENIED',
  reason: 'not-writer',
  message: 'The caller is not among the writers: this registry has none',
};

/** Every decision on who may change which name. */
export class NamingRules {
  readonly #writers: PrefixRule[];
  readonly #replicas: PrefixRule[];
  readonly #administrators: PrefixRule[];

  constructor({ writers, replicas, administrators }: RuleOptions) {
    this.#writers = compile(writers, 'writers');
    this.#replicas = compile(replicas, 'replicas');
    this.#administrators = administrators === undefined ? [] : [ruleFor('', administrators, 'administrators')];
  }

  /**
   * The `allow` of the methods that change names. It stops callers who can change nothing before their arguments are
   * read.
   */
  get gate(): Allow {
    const rules = [...this.#writers, ...this.#administrators];
    if (rules.length === 0) return nobody(NO_WRITERS);
    if (rules.some(({ allow }) => allow === 'anyone')) return 'anyone';
    // The rule is not a function, so that the export gets a warning if a public issuer opens it to the world.
    if (rules.some(({ allow }) => allow === 'authenticated')) return 'authenticated';
    if (rules.every(({ allow }) => typeof allow === 'object'))
      return rules.flatMap(({ allow }) => allow as CallerRule[]);
    return (caller: Caller) => rules.some(({ admits }) => admits(caller));
  }

  /** Every rule, with the place where it was given. */
  get all(): { allow: Allow; where: string }[] {
    return [...this.#writers, ...this.#replicas, ...this.#administrators];
  }

  isAdministrator(who: Requester): boolean {
    return who === 'host' || admitted(this.#administrators, '', who);
  }

  mayWrite(who: Requester, name: string): boolean {
    return who === 'host' || admitted(this.#writers, name, who) || this.isAdministrator(who);
  }

  /** Whether a writer of a name may also replace or remove these bindings of the name. */
  mayChange(who: Requester, bindings: readonly { owner: NameOwner }[]): boolean {
    return bindings.every(({ owner }) => owns(who, owner)) || this.isAdministrator(who);
  }

  /** Whether a writer of a name may also join these replicas of the name. */
  mayJoin(who: Requester, name: string, replicas: readonly { owner: NameOwner }[]): boolean {
    if (who === 'host' || replicas.length === 0 || replicas.some(({ owner }) => owns(who, owner))) return true;
    return admitted(this.#replicas, name, who) || this.isAdministrator(who);
  }
}

// A caller's bindings share one list.
const owners = new WeakMap<Caller, NameOwner>();

export function ownerOf(who: Requester): NameOwner {
  if (who === 'host') return null;
  if (!owners.has(who)) owners.set(who, [...new Set(who.principals)].sort());
  return owners.get(who)!;
}

/** The two sets of principals must be equal, since different services share principals such as `dns:localhost`. */
export function owns(who: Requester, owner: NameOwner): boolean {
  return ownerKey(ownerOf(who)) === ownerKey(owner);
}

export function ownerKey(owner: NameOwner): string {
  return JSON.stringify(owner);
}

function admitted(rules: PrefixRule[], name: string, caller: Caller): boolean {
  return rules.find(({ prefix }) => name.startsWith(prefix))?.admits(caller) ?? false;
}

function compile(option: AllowByPrefix | undefined, where: string): PrefixRule[] {
  if (option === undefined) return [];
  // A Map or a promise has no entries of its own, so it is left for compileAllow to refuse.
  if (!isPlainObject(option)) return [ruleFor('', option, where)];
  return Object.entries(option)
    .map(([prefix, allow]) => ruleFor(prefix, allow, `${where}[${quoted(prefix)}]`))
    .sort((a, b) => b.prefix.length - a.prefix.length);
}

function ruleFor(prefix: string, allow: Allow, where: string): PrefixRule {
  // A rule that is left undefined admits nobody, since it would otherwise mean any authenticated caller.
  const permits = compileAllow(allow ?? [], `createRegistry: ${where}`);
  const admits = (caller: Caller): boolean => {
    try {
      return permits(caller);
    } catch {
      // The rule may have tested a claim that this caller lacks. Another rule may still admit the caller.
      return false;
    }
  };
  return { prefix, allow, where, admits };
}
