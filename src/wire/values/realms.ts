// Test runners and frames have built-in classes of their own, for which `instanceof` is false.

/** Like `instanceof`, but also for the built-in classes of another realm. */
export function isA<T>(value: object, Class: { readonly prototype: T; readonly name: string }): value is T & object {
  return (
    value instanceof (Class as unknown as new () => object) ||
    (!(value instanceof Object) && Object.prototype.toString.call(value) === `[object ${Class.name}]`)
  );
}

/**
 * Like `isA`, but for a class of errors. An error is recognized by its ancestors, since a subclass may have a tag of
 * its own.
 */
export function isError(value: unknown, Class: ErrorConstructor | AggregateErrorConstructor = Error): value is Error {
  if (value instanceof Class) return true;
  if (typeof value !== 'object' || value === null || value instanceof Object) return false;
  for (let prototype = prototypeOf(value); prototype; prototype = prototypeOf(prototype)) {
    if (prototype.constructor?.name === Class.name && Object.hasOwn(prototype, 'message')) return true;
  }
  return false;
}

/** Whether this is the prototype of an object literal in some realm, or none. */
export function isPlainPrototype(prototype: object | null): boolean {
  return prototype === null || (prototypeOf(prototype) === null && Object.hasOwn(prototype, 'valueOf'));
}

export function prototypeOf(value: object): object | null {
  return Object.getPrototypeOf(value) as object | null;
}
