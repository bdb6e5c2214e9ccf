// This file decides whether the receiver takes all that the sender may send, as it was meant. No finding means that
// this is proved.
import { areDisjoint, examplesOf, fits } from './examples.js';
import { extentOf, isAsFine, isNarrower } from './ranges.js';
import {
  ANY,
  branchesOf,
  defaultOf,
  own,
  TEXT,
  textOf,
  valueOf,
  type Branch,
  type Code,
  type Field,
  type Shape,
  type ShapeOf,
  type SchemaSide,
} from './shape.js';

export interface Mismatch {
  /** `dropped`: the call succeeds, and a part of it is ignored. `unknown`: the comparison cannot tell. */
  readonly kind: 'refused' | 'dropped' | 'unknown';
  readonly path: string;
  readonly message: string;
  /** The example is in a list, since it may be `undefined`. */
  readonly example?: readonly [unknown] | undefined;
  /** Whether the receiver may take the value and make something else of it. */
  readonly alters?: boolean;
}

/** How the values at one place travel. */
export interface Passage {
  readonly side: SchemaSide;
  /** The receiver in words, such as "a new server". */
  readonly receiver: string;
  /** Whether hidden code that looks the same is taken to be the same. */
  readonly assumesSame: boolean;
}

const MAX_STEPS = 200_000;
const CONTAINERS = ['object', 'array', 'map', 'set'];
const UNSAFE_KEYS = ['__proto__', 'constructor', 'prototype'];

export function compareShapes(sent: Shape, taken: Shape, path: string, passage: Passage): Mismatch[] {
  return new ShapeComparison(passage).compare(sent, taken, path, true);
}

class ShapeComparison {
  readonly #side: SchemaSide;
  /** The pairs that are being compared. A pair that comes up again within itself holds if all the rest holds. */
  readonly #open: [Shape, Shape][] = [];
  #steps = 0;
  /** How many of the receiver's checks and transforms will be given the value that is being compared. */
  #watchers = 0;

  constructor(private readonly passage: Passage) {
    this.#side = passage.side;
  }

  compare(sent: Shape, taken: Shape, path: string, isWhole = false): Mismatch[] {
    if (this.#isSame(sent, taken, isWhole) || this.#open.some(([a, b]) => a === sent && b === taken)) return [];
    this.#steps++;
    if (this.#steps > MAX_STEPS) return [unknown(path, 'the schemas have too many combinations to compare')];
    this.#open.push([sent, taken]);
    const [mine, theirs] = [branchesOf(sent, this.#side), branchesOf(taken, this.#side)];
    const found = mine.flatMap((branch, index) => this.#cover(branch, mine.slice(0, index), theirs, path));
    this.#open.pop();
    // A reader whose schema has a default never expects `undefined`, even where its other members take anything.
    const lacksDefault = this.#side === 'output' && defaultOf(taken) && !defaultOf(sent);
    const verdict = lacksDefault ? fits(sent, undefined, 'output') : 'no';
    if (verdict === 'yes') found.push(this.#refused(path, 'such a value', [undefined]));
    else if (verdict !== 'no') found.push(unknown(path, 'it may be undefined, where a default is expected'));
    return found;
  }

  /** Gives the whole shape if `sent` is part of a recursive shape, since such a part leads to all the rest. */
  #wholeOf(sent: Shape): Shape {
    return textOf(sent).includes('"type":"again"') ? this.#open[0]![0] : sent;
  }

  /** Within a recursive shape, the same text may lead back to wholes that differ. */
  #isSame(a: Shape, b: Shape, isWhole = false): boolean {
    const text = textOf(a);
    if (text !== textOf(b) || text.includes('"type":"unreadable"')) return false;
    return (this.passage.assumesSame || !text.includes('"hidden":"')) && (isWhole || !text.includes('"type":"again"'));
  }

  /** Looks for a member of the receiver's union that takes all of one branch. */
  #cover(sent: Branch, sentBefore: readonly Branch[], members: readonly Branch[], path: string): Mismatch[] {
    const candidates = members.filter((member) => !areDisjoint(sent, member, this.#side));
    if (candidates.length === 0) {
      // The only object on each side has changed, so the changed field is reported, which says more than the whole
      // object.
      const alike = members.filter(({ type }) => type === 'object' && sent.type === 'object');
      const isOnly = alike.length === 1 && !sentBefore.some(({ type }) => type === 'object');
      const found = isOnly ? this.#branch(sent, alike[0]!, path) : [];
      return found.length > 0 ? found : [this.#refused(path, 'such a value', examplesOf(sent, this.#side))];
    }
    const results: Mismatch[][] = [];
    for (const member of candidates) {
      const found = this.#branch(sent, member, path);
      if (found.length > 0) {
        // A member that also stood before this branch at the sender takes the same values as it took there.
        results.push(sentBefore.some((before) => this.#isSame(before, member)) && candidates.length > 1 ? [] : found);
        continue;
      }
      const isTakenEarlier =
        this.#side === 'input'
          ? results.flat().some(({ alters }) => alters)
          : this.#isOvertaken(sent, sentBefore, members, members.indexOf(member), path);
      return isTakenEarlier
        ? [unknown(path, 'an earlier member of the union may take the value, and change it', true)]
        : [];
    }
    if (candidates.length === 1) return results[0]!;
    const altering = results.flat().filter(({ alters }) => alters);
    const twin = results[candidates.findIndex((member) => textOf(member) === textOf(sent))];
    const isTaken = results.some((found) => found.length > 0 && found.every(({ alters }) => alters));
    if (twin?.length) return [...twin, ...altering];
    return isTaken
      ? altering
      : [this.#unproved(sent, members, path, 'no one member of the union takes all such values'), ...altering];
  }

  /**
   * Whether the sender first tries a member that the receiver has only further on. That member may take the branch's
   * values, and drop fields that the receiver would have got from its own version.
   */
  #isOvertaken(sent: Branch, sentBefore: readonly Branch[], members: readonly Branch[], place: number, path: string) {
    if (!CONTAINERS.includes(sent.type)) return false;
    const placeOf = (before: Branch): number =>
      members.findIndex((each) => this.#branch(before, each, path).length === 0);
    return sentBefore.some((before) => !areDisjoint(before, sent, 'input') && placeOf(before) > place);
  }

  #branch(sent: Branch, taken: Branch, path: string): Mismatch[] {
    if (this.#isSame(sent, taken)) return [];
    const watches = Number(this.#side === 'input' && (!!taken.checks || taken.type === 'transform'));
    this.#watchers += watches;
    const found = this.#unchecked(sent, taken, path);
    this.#watchers -= watches;
    if (sent.type === 'literal' && fits(taken, valueOf(sent), this.#side) === 'yes') return found;
    for (const check of taken.checks ?? []) {
      const isShared = sent.checks?.some((each) => textOf(each) === textOf(check));
      if (isShared) found.push(...this.#hidden(check, path));
      else
        found.push(
          this.#unproved(sent, [taken], path, `${this.passage.receiver} has a new or changed ${nameOf(check)}`),
        );
    }
    return found;
  }

  #hidden({ name, hidden }: Code, path: string, alters = false): Mismatch[] {
    return hidden && !this.passage.assumesSame
      ? [unknown(path, `its ${name} may have changed: ${hidden}`, alters)]
      : [];
  }

  #unchecked(sent: Branch, taken: Branch, path: string): Mismatch[] {
    const unproved = (why: string, alters = false): Mismatch[] => [
      { ...this.#unproved(sent, [taken], path, why), alters },
    ];
    const unreadable = [sent, taken].find((each) => each.type === 'unreadable');
    if (unreadable) return [unknown(path, `the schema cannot be read: ${unreadable.why}`, true)];
    if (sent.type === 'transform' && taken.type === 'transform' && textOf(sent.code) === textOf(taken.code)) {
      return this.#transforms(sent, taken, path);
    }
    if (sent.type === 'transform' || taken.type === 'transform')
      return unproved('a transform is new, gone or changed', true);
    if (taken.type === 'any') {
      const mayAlter =
        this.#side === 'input' && /"type":"(transform|other|unreadable)"|"default":"/.test(textOf(this.#wholeOf(sent)));
      return mayAlter ? [unknown(path, 'a transform or default within it may be gone', true)] : [];
    }
    if (
      sent.type === 'other' &&
      taken.type === 'other' &&
      sent.name === taken.name &&
      sent.parts.length === taken.parts.length
    ) {
      // Nothing is known of how the parts combine, so each part must mean just what it meant before.
      const found = sent.parts.flatMap((part, at) => [
        ...this.compare(part, taken.parts[at]!, path),
        ...this.compare(taken.parts[at]!, part, path),
      ]);
      if (textOf(sent) === textOf(taken)) return found.map((each) => ({ ...each, kind: 'unknown', alters: true }));
    }
    const other = [sent, taken].find((each) => each.type === 'other');
    if (other) return unproved(`its ${other.name} is new, gone or changed`, true);
    if (sent.type === 'literal') return this.#literal(sent, taken, path);
    if (sent.type !== taken.type) return unproved('its type has changed', CONTAINERS.includes(taken.type));
    const bounds = isNarrower(extentOf(sent, taken, this.#side), extentOf(taken, taken, this.#side))
      ? []
      : unproved('its bounds have changed');
    return [...bounds, ...this.#contents(sent, taken, path, unproved)];
  }

  #contents(sent: Branch, taken: Branch, path: string, unproved: (why: string) => Mismatch[]): Mismatch[] {
    if (sent.type === 'number' && taken.type === 'number')
      return isAsFine(sent, taken) ? [] : unproved('it takes fewer numbers');
    if (sent.type === 'instance' && taken.type === 'instance')
      return sent.class === taken.class ? [] : unproved('its class has changed');
    if (sent.type === 'array' && taken.type === 'array') return this.#items(sent, taken, path);
    if (sent.type === 'object' && taken.type === 'object') return this.#fields(sent, taken, path);
    if (sent.type === 'set' && taken.type === 'set') return this.compare(sent.value, taken.value, `${path}[]`);
    if (sent.type !== 'map' || taken.type !== 'map') return [];
    return [
      ...this.compare(sent.key, taken.key, `${path}{key}`),
      ...this.compare(sent.value, taken.value, `${path}[]`),
    ];
  }

  /** Two transforms with the same code give the same output if they are given the same input. */
  #transforms(sent: ShapeOf<'transform'>, taken: ShapeOf<'transform'>, path: string): Mismatch[] {
    const before = this.compare(sent.from, taken.from, path);
    // On the way out, what the transform is given may not show in what it gives.
    const doubt = before.length > 0 ? [unknown(path, 'what its transform is given has changed')] : [];
    return [
      ...this.#hidden(taken.code, path, true),
      ...(this.#side === 'input' ? before : doubt),
      ...this.compare(sent.to, taken.to, path),
    ];
  }

  #literal(sent: ShapeOf<'literal'>, taken: Branch, path: string): Mismatch[] {
    if (fits({ ...taken, checks: [] }, valueOf(sent), this.#side) !== 'yes')
      return [this.#unproved(sent, [taken], path, 'its type has changed')];
    return this.#defaults(sent.default, taken.type === 'literal' ? taken.default : undefined, path);
  }

  #defaults(sent: string | undefined, taken: string | undefined, path: string): Mismatch[] {
    if (this.#side === 'output' || sent === taken) return [];
    // A caller who leaves the value out relies on its own contract's default. Without a default, the caller relies on
    // nothing.
    if (sent) {
      const instead = taken ? `the default ${taken}` : 'no default';
      return [unknown(path, `${this.passage.receiver} has ${instead} in place of ${sent}`, true)];
    }
    return this.#watchers > 0
      ? [unknown(path, 'a default is new, which a refinement or transform will see', true)]
      : [];
  }

  #items(sent: ShapeOf<'array'>, taken: ShapeOf<'array'>, path: string): Mismatch[] {
    const listed = Math.max(sent.items?.length ?? 0, taken.items?.length ?? 0);
    const count = Math.min(listed + 1, Number(extentOf(sent, sent, this.#side).high));
    return Array.from({ length: count }, (_, index): Mismatch[] => {
      const [mine, theirs] = [sent, taken].map(({ items, rest }) => items?.[index] ?? rest);
      const place = `${path}[${index < listed ? index : ''}]`;
      if (!mine) return theirs && index >= listed ? this.compare(ANY, theirs, place) : [];
      if (theirs) return this.compare(mine, theirs, place);
      return taken.dropsMore && this.#side === 'input' ? [this.#dropped(place, 'item', mine)] : [];
    }).flat();
  }

  #fields(sent: ShapeOf<'object'>, taken: ShapeOf<'object'>, path: string): Mismatch[] {
    const side = this.#side;
    const fieldOf = ({ fields, unlisted }: ShapeOf<'object'>, key: string): Field | undefined => {
      const isEntry = typeof unlisted !== 'string' && fits(unlisted.key, key, side) !== 'no';
      return own(fields, key) ?? (isEntry ? { shape: unlisted.value, optional: true } : undefined);
    };
    const mayBeMissing = (field: Field | undefined): boolean =>
      !field || (!!field.optional && !(side === 'output' && field.default));
    const found = [...new Set([...Object.keys(sent.fields), ...Object.keys(taken.fields)])].flatMap(
      (key): Mismatch[] => {
        const [mine, theirs] = [fieldOf(sent, key), fieldOf(taken, key)];
        const place = path + (/^[A-Za-z_$][\w$]*$/.test(key) ? `.${key}` : `[${JSON.stringify(key)}]`);
        if (!theirs) return this.#unlisted(mine!.shape, taken, place);
        const each = this.#defaults(mine?.default, theirs.default, place);
        if (mine) each.push(...this.compare(mine.shape, theirs.shape, place));
        if (
          !own(taken.fields, key) &&
          typeof taken.unlisted !== 'string' &&
          fits(taken.unlisted.key, key, side) !== 'yes'
        ) {
          each.push(unknown(place, 'the key may not pass the check on keys'));
        }
        if (side === 'input' && !own(taken.fields, key) && UNSAFE_KEYS.includes(key))
          each.push(unknown(place, 'a schema library may drop this key from a record', true));
        if (!mayBeMissing(mine)) return each;
        if (!mayBeMissing(theirs)) {
          const message = `${this.passage.receiver} needs this field, which may be missing`;
          return [...each, { kind: 'refused', path: place, message, example: exampleIn(examplesOf(sent, side)) }];
        }
        if (!mine && key in Object.prototype)
          return [...each, unknown(place, 'every object inherits this key, so its schema may refuse them all')];
        // A schema that computes something for a missing field may refuse what it computes.
        const isComputed = !mine && fits(theirs.shape, undefined, 'input') === 'unknown';
        return isComputed ? [...each, unknown(place, 'code decides whether this new field may be missing')] : each;
      },
    );
    if (side === 'input' && sent.passesOn && !taken.passesOn) {
      found.push(
        unknown(path, `${this.passage.receiver} copies the object, which may lose what the method could read`, true),
      );
    }
    return [...found, ...this.#otherKeys(sent, taken, path)];
  }

  /** Judges a field that the receiver does not list. A receiver that reads a result loses nothing that it knows of. */
  #unlisted(sent: Shape, { unlisted }: ShapeOf<'object'>, path: string): Mismatch[] {
    if (branchesOf(sent, this.#side).length === 0) return [];
    if (unlisted === 'drop') return this.#side === 'input' ? [this.#dropped(path, 'field', sent)] : [];
    return [this.#refused(path, 'this field, which it does not list', examplesOf(sent, this.#side))];
  }

  #otherKeys({ unlisted: sent }: ShapeOf<'object'>, taken: ShapeOf<'object'>, path: string): Mismatch[] {
    const { unlisted } = taken;
    if (sent === 'refuse' || (sent === 'drop' && (this.#side === 'output' || unlisted === 'drop'))) return [];
    const { key, value } = sent === 'drop' ? { key: TEXT, value: ANY } : sent;
    if (typeof unlisted === 'string') return this.#unlisted(value, taken, `${path}.(any other key)`);
    return [
      ...this.compare(key, unlisted.key, `${path}{key}`),
      ...this.compare(value, unlisted.value, `${path}.(any other key)`),
    ];
  }

  #dropped(path: string, part: string, sent: Shape): Mismatch {
    const message = `${this.passage.receiver} drops this ${part} in silence, and runs the call without it`;
    return { kind: 'dropped', path, message, example: exampleIn(examplesOf(sent, this.#side)), alters: true };
  }

  #refused(path: string, what: string, examples: readonly unknown[]): Mismatch {
    const verb = this.#side === 'input' ? 'refuses' : 'does not expect';
    return { kind: 'refused', path, message: `${this.passage.receiver} ${verb} ${what}`, example: exampleIn(examples) };
  }

  /** Reports a break if an example shows a break. Otherwise reports that the comparison cannot tell, and why. */
  #unproved(sent: Branch, members: readonly Branch[], path: string, why: string): Mismatch {
    const side = this.#side;
    // Code that both ends run is assumed to pass the example.
    const isShared = (check: Code): boolean =>
      members.some(({ checks }) => checks?.some((each) => textOf(each) === textOf(check)));
    const known = { ...sent, checks: (sent.checks ?? []).filter((check) => !check.source || !isShared(check)) };
    const isBreak = (value: unknown): boolean =>
      ['likely', 'yes'].includes(fits(known, value, side)) &&
      members.every((member) => fits(member, value, side) === 'no');
    const examples = examplesOf(sent, side, members).filter(isBreak);
    return examples.length > 0 ? this.#refused(path, 'such a value', examples) : unknown(path, why);
  }
}

function unknown(path: string, message: string, alters = false): Mismatch {
  return { kind: 'unknown', path, message, alters };
}

function exampleIn(examples: readonly unknown[]): [unknown] | undefined {
  return examples.length > 0 ? [examples[0]] : undefined;
}

function nameOf({ name, pattern }: Code): string {
  return name === 'regex' ? `pattern ${pattern}` : name;
}
