/** A place in a group's list. Only the queue writes these fields. */
export interface Linked {
  group: Group | undefined;
  previous: Linked | undefined;
  next: Linked | undefined;
}

export interface Queued extends Linked {
  /** The groups that the entry belongs to, the widest first. All entries of a queue name equally many. */
  readonly path: readonly unknown[];
  /** Counts up with each arrival. */
  readonly serial: number;
}

/** A list of entries, or of narrower groups. A group exists only while it has members. */
export class Group implements Linked {
  group: Group | undefined;
  previous: Linked | undefined;
  next: Linked | undefined;
  first: Linked | undefined;
  last: Linked | undefined;
  subgroups: Map<unknown, Group> | undefined;

  constructor(readonly key?: unknown) {}

  /** Without a `successor`, the member goes last. */
  insert(member: Linked, successor?: Linked): void {
    member.group = this;
    member.next = successor;
    member.previous = successor ? successor.previous : this.last;
    if (member.previous) member.previous.next = member;
    else this.first = member;
    if (successor) successor.previous = member;
    else this.last = member;
  }

  unlink(member: Linked): void {
    if (member.previous) member.previous.next = member.next;
    else this.first = member.next;
    if (member.next) member.next.previous = member.previous;
    else this.last = member.previous;
    member.group = member.previous = member.next = undefined;
  }
}

/**
 * Round robin among groups, and again among the subgroups of each, so that splitting into more subgroups gains a group
 * nothing. The entries of the narrowest group leave in the order of their arrival.
 */
export class FairQueue<Entry extends Queued> {
  readonly #root = new Group();

  get isEmpty(): boolean {
    return this.#root.first === undefined;
  }

  /** The entry whose turn has come. */
  peek(): Entry | undefined {
    let member = this.#root.first;
    while (member instanceof Group) member = member.first;
    return member as Entry | undefined;
  }

  add(entry: Entry): void {
    let group = this.#root;
    for (const key of entry.path) {
      let subgroup = (group.subgroups ??= new Map<unknown, Group>()).get(key);
      if (!subgroup) {
        subgroup = new Group(key);
        group.subgroups.set(key, subgroup);
        group.insert(subgroup);
      }
      group = subgroup;
    }
    if (!group.last || (group.last as Entry).serial < entry.serial) return group.insert(entry);
    // An entry that comes back from another queue is among the oldest, so the search from the front is short.
    let successor = group.first as Entry;
    while (successor.serial < entry.serial) successor = successor.next as Entry;
    group.insert(entry, successor);
  }

  /** Removes an entry that has had its turn, and sends its groups to the back. */
  take(entry: Entry): void {
    for (let served = entry.group!, wider = served.group; wider; served = wider, wider = served.group) {
      wider.unlink(served);
      wider.insert(served);
    }
    this.remove(entry);
  }

  /** Removes an entry without costing its groups their turn. */
  remove(entry: Entry): void {
    let group = entry.group!;
    group.unlink(entry);
    for (let wider = group.group; wider && !group.first; group = wider, wider = group.group) {
      wider.unlink(group);
      wider.subgroups!.delete(group.key);
    }
  }
}
