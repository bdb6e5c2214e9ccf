/** Carries an object's type at compile time only. */
declare const stubType: unique symbol;

/** What every stub has. Disposing of a stub releases a callback or a returned object, and does nothing otherwise. */
export interface Stub<T = unknown> extends Disposable {
  /** This field is never set. It only carries the object's type. */
  readonly [stubType]: () => T;
}
