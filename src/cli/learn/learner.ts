// This file turns audit events into the narrowest policy that admits their calls. Only callers are kept in memory,
// never lines.
import { principalMatcher } from '../../constraints/principal.js';
import { invalidArgument } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import type { LoggedEvent } from './audit-log.js';
import { essentialNames, isIntact, NameOwners, splitActors } from './naming.js';

// This bounds objects, methods and their callers together. A policy file has room for fewer.
const MAX_ENTRIES = 50_000;
const MAX_CHARACTERS = 16 * 1024 * 1024;

export interface LearnedMethod {
  readonly allow: 'anyone' | readonly string[];
  readonly actors: readonly string[];
}

export interface Learned {
  /** The rules by object and then by method, both sorted. */
  readonly objects: Map<string, Map<string, LearnedMethod>>;
  /** What the policy admits beyond the calls that were seen. */
  readonly warnings: string[];
  /** The calls that were seen, and that the policy does not admit. */
  readonly omissions: string[];
}

/** A pattern that was given for a group, or the names of a credential. An anonymous caller has no names. */
type Party = string | readonly string[];
type Parties = Map<string, Party>;

interface Seen {
  readonly callers: Parties;
  readonly actors: Parties;
}

export class Learner {
  allowedCalls = 0;
  readonly #objects = new Map<string, Map<string, Seen>>();
  readonly #owners = new NameOwners();
  readonly #groups: { pattern: string; matches: (principals: readonly string[]) => boolean }[];
  #entries = 0;
  #characters = 0;

  constructor(groups: readonly string[]) {
    this.#groups = groups.map((pattern) => ({ pattern, matches: principalMatcher([pattern], '--group') }));
  }

  add({ decision, object, method, principals, actors }: LoggedEvent): void {
    const hops = splitActors(actors);
    for (const names of [principals, ...hops]) this.#owners.note(names);
    if (object == null) return;
    // An object whose calls were all refused is known too, and is closed.
    const methods = this.#entry(this.#objects, object, () => new Map<string, Seen>());
    if (decision === 'refused') return;
    if (decision === 'allowed') this.allowedCalls++;
    const seen = this.#entry(methods, method!, (): Seen => ({ callers: new Map(), actors: new Map() }));
    this.#addParty(seen.callers, principals);
    for (const hop of hops) this.#addParty(seen.actors, hop);
  }

  result(): Learned {
    const [warnings, omissions] = [new Set<string>(), new Set<string>()];
    const listOf = (parties: Parties): string[] => {
      const listed = [...parties.values()].flatMap((party) => {
        if (typeof party === 'string') return party;
        const name = this.#owners.mostSpecific(party);
        if (name === undefined)
          omissions.add(
            `the caller ${party.map(quoted).join(', ')}: each of its names is altered in the log, or would admit others too`,
          );
        else if (this.#owners.isShared(name))
          warnings.add(`${quoted(name)} is in the certificates of several callers, so the policy admits them all`);
        return name ?? [];
      });
      return [...new Set(listed)].sort();
    };
    const named = <T>(entries: Map<string, T>): [string, T][] =>
      [...entries].sort(byName).filter(([name]) => {
        if (isIntact(name) && name !== '<<') return true;
        omissions.add(`the object or method ${quoted(name)}: its name is altered in the log, or YAML reserves it`);
        return false;
      });

    const objects: Learned['objects'] = new Map();
    for (const [object, methods] of named(this.#objects)) {
      if (object === 'Object') warnings.add('all plain objects are called "Object"; give each export a name');
      const learned = named(methods).map(([method, { callers, actors }]): [string, LearnedMethod] => {
        const isOpen = callers.has('[]');
        if (isOpen) warnings.add(`${quoted(`${object}.${method}`)} had anonymous callers, and is open to anyone`);
        return [method, { allow: isOpen ? 'anyone' : listOf(callers), actors: listOf(actors) }];
      });
      objects.set(object, new Map(learned));
    }
    return { objects, warnings: [...warnings], omissions: [...omissions] };
  }

  #addParty(parties: Parties, principals: readonly string[]): void {
    const party = this.#groups.find(({ matches }) => matches(principals))?.pattern ?? essentialNames(principals);
    this.#entry(parties, JSON.stringify(party), () => party);
  }

  #entry<T>(table: Map<string, T>, key: string, make: () => T): T {
    if (!table.has(key)) {
      this.#entries++;
      this.#characters += key.length;
      if (this.#entries > MAX_ENTRIES || this.#characters > MAX_CHARACTERS) throw tooManyCallers();
      table.set(key, make());
    }
    return table.get(key)!;
  }
}

export function tooManyCallers(): Error {
  const remedy = "list many as one pattern, as with --group 'jwt:https://login.example#*'";
  return invalidArgument(`the log has more callers than a policy file can hold; ${remedy}`);
}

function byName([one]: [string, unknown], [other]: [string, unknown]): number {
  return one < other ? -1 : 1;
}
