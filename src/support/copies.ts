// A process can hold several copies of this package, as under Next.js. Copies of all versions read the values that are
// shared here, so a later version may add to a value's shape but never change it.

/** The one value of this name in the process. */
export function shared<T>(name: string, make: () => T): T {
  return ((globalThis as Record<symbol, unknown>)[Symbol.for(`securecall.${name}`)] ??= make()) as T;
}

/** Makes `instanceof` true for the instances of this class in every copy. Subclasses keep the usual meaning. */
export function brand(Class: { readonly prototype: object }, name: string): void {
  const mark = Symbol.for(`securecall.${name}`);
  Object.defineProperty(Class.prototype, mark, { value: true });
  Object.defineProperty(Class, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      if (this !== Class) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === 'object' && value !== null && mark in value;
    },
  });
}
