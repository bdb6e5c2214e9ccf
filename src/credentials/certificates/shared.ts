/**
 * Hands out one value for each key while anyone holds that value. No value is kept alive, so a refused peer leaves
 * nothing here.
 */
export class Shared<Value extends object> {
  readonly #values = new Map<string, WeakRef<Value>>();
  readonly #collected = new FinalizationRegistry<string>((key) => {
    if (!this.#values.get(key)?.deref()) this.#values.delete(key);
  });

  /** Gives the value for this key, and makes the value if there is none. */
  obtain(key: string, make: () => Value): Value {
    const known = this.#values.get(key)?.deref();
    if (known) return known;
    const value = make();
    this.#values.set(key, new WeakRef(value));
    this.#collected.register(value, key);
    return value;
  }
}
