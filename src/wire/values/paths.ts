// The path to a part of a value is collected on the way back out, so that ordinary values pay nothing for paths.
import type { RemoteError } from '../../errors.js';
import { invalidArgument } from '../../support/options.js';
import { printable, quoted } from '../../support/text.js';

/** Is thrown for a part that cannot travel. Each container that the error passes through adds to the path. */
export class Unsendable extends Error {
  path = '';
  constructor(readonly refuse: (path: string) => RemoteError) {
    super();
  }
}

export function unsendable(what: string, remedy = ''): Unsendable {
  return new Unsendable((path) => invalidArgument(`${printable(path)} is ${what}, which cannot be sent${remedy}`));
}

export function within(error: unknown, key: string | number): unknown {
  if (error instanceof Unsendable) error.path = step(key) + error.path;
  return error;
}

/** A part that travels, and that may have to be named later. */
export class Mark {
  path = '';

  constructor(
    readonly what: string,
    private depth: number,
  ) {}

  /**
   * Notes that an item of a container at this depth is done. Only the first such item at each lesser depth holds the
   * marked part.
   */
  leave(key: string | number, depth: number): void {
    if (depth >= this.depth) return;
    this.depth = depth;
    this.path = step(key) + this.path;
  }
}

function step(key: string | number): string {
  const isName = typeof key === 'string' && /^[A-Za-z_$][\w$]{0,50}$/.test(key);
  return isName ? `.${key}` : `[${typeof key === 'string' ? quoted(key) : key}]`;
}
