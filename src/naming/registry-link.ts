import { ClientAuthentication } from '../constraints/constraint.js';
import { RemoteError } from '../errors.js';
import type { Remote } from '../references/remote-types.js';
import { fixedTarget, stubState } from '../references/stub-state.js';
import { refOf, stubFor, withConstraints, withOptions } from '../references/stub.js';
import type { RegistryProtocol } from './protocol.js';

type RegistryStub = Remote<RegistryProtocol>;

const BACKGROUND_TIMEOUT_MS = 5000;
const READS: readonly string[] = ['lookup', 'list'];

/**
 * Calls a registry, or the first of several registries that serves. A stub by itself passes over an address that cannot
 * be reached. This class also passes over a registry that is connected but hangs, or has lost its store.
 */
export class RegistryLink {
  /** The registry for calls that a program awaits, under the client's own time limit. */
  readonly foreground = this.#protocol(undefined);
  /** The registry for renewals and refreshes. */
  readonly background = this.#protocol(BACKGROUND_TIMEOUT_MS);
  /** A stub for all the addresses, a stub for all but the first, and so on. */
  readonly #stubs: RegistryStub[];
  readonly #variants = new Map<string, RegistryStub>();
  #current = 0;

  constructor(readonly stub: RegistryStub) {
    const { reference, state } = refOf(stub);
    const all = reference.endpoints;
    // Whoever can stall a TLS connection must not be able to push the call onto a plain connection.
    const secure = all.some(({ tls }) => tls) ? all.filter(({ tls }) => tls) : all;
    const rests = secure.slice(1).map((_, index) => ({ ...reference, endpoints: secure.slice(index + 1) }));
    const stubOf = (rest: typeof reference): RegistryStub =>
      stubFor(stubState({ ...state.target, ...fixedTarget(rest, state.target.reachedAt) }, state.invoker, state.terms));
    this.#stubs = [stub, ...rests.map(stubOf)];
  }

  #protocol(timeoutMs: number | undefined): RegistryProtocol {
    const methodOf = (_: object, method: string) => {
      return (...args: unknown[]) => this.#call(method, args, timeoutMs);
    };
    return new Proxy({}, { get: methodOf }) as RegistryProtocol;
  }

  async #call(method: string, args: unknown[], timeoutMs: number | undefined): Promise<unknown> {
    let unavailable: RemoteError | undefined;
    for (let index = this.#current, tries = 1; ; tries++) {
      try {
        return await refOf(this.#variant(index, READS.includes(method), timeoutMs)).invoke(method, args);
      } catch (error) {
        if (!(error instanceof RemoteError)) throw error;
        const { code, outcome } = error;
        // Only the first stub has tried every address.
        const unreached = code === 'CONNECT_FAILED' && (index > 0 || unavailable !== undefined);
        if (code !== 'UNAVAILABLE' && code !== 'DEADLINE_EXCEEDED' && !unreached) throw error;
        const next = (index + 1) % this.#stubs.length;
        if (this.#current === index) this.#current = next;
        if (code === 'DEADLINE_EXCEEDED' || outcome !== 'not-run') throw error;
        if (code === 'UNAVAILABLE') unavailable = error;
        if (tries >= this.#stubs.length) throw unavailable ?? error;
        index = next;
      }
    }
  }

  /** The variants are kept, since each stub caches its negotiation. */
  #variant(index: number, isRead: boolean, timeoutMs: number | undefined): RegistryStub {
    const key = `${index} ${isRead} ${timeoutMs}`;
    let stub = this.#variants.get(key);
    if (!stub) {
      stub = withOptions(this.#stubs[index]!, { timeoutMs });
      // Where anyone may write, a caller that has an identity should still own what it binds.
      if (!isRead) stub = withConstraints(stub, { prefer: [ClientAuthentication.YES] });
      this.#variants.set(key, stub);
    }
    return stub;
  }
}
