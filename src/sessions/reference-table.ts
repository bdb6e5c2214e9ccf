import { NO_SUCH_OBJECT } from '../access/admission.js';
import { termsOfArrival } from '../access/outbound.js';
import type { Attachment, Call } from '../calls/call.js';
import type { ByReference } from '../exports/by-reference.js';
import type { ExportedObject } from '../exports/exported-object.js';
import type { Inherited } from '../exports/inherited.js';
import { callOnRelease } from '../references/attachments.js';
import { parseReference, weightOf, type Reference } from '../references/reference.js';
import { fixedTarget, stubState, type Hold, type Invoker, type StubState } from '../references/stub-state.js';
import type { ConnectionLink } from '../streams/link.js';
import { whenCollected } from '../support/dispose.js';
import { invalidArgument } from '../support/options.js';
import type { Endpoint } from '../transport/endpoint.js';
import type { Refusal } from '../wire/failure.js';
import { overLimit } from '../wire/problems.js';
import { Kind } from '../wire/protocol.js';
import { pack } from '../wire/writer.js';

/** An object that exists for the peer of one connection: a callback, or what a method returned. */
export interface Export {
  readonly object: ExportedObject;
  readonly reference: Reference;
  /** Undoes the export. */
  end(): void;
}

/** How an end of a connection exports objects, and calls those of others. */
export interface Referencing {
  readonly isClient: boolean;
  export(value: ByReference, inherited: Inherited): Export;
  invokerFor(isCallback: boolean, call: Call): Invoker;
  /** This connection's address, if the peer is the server with this id. */
  addressOf(server: string): Endpoint | undefined;
}

type Import = Hold & Attachment;

/** The objects that the two ends of a connection hold of each other. */
export class ReferenceTable {
  readonly exports = new Map<string, Export & Attachment>();
  readonly #imports = new Set<Import>();
  /** The memory of the imported callbacks, which outlive the arguments that they came in. */
  #callbackBytes = 0;
  /** Why an import is gone once the connection has ended. */
  #lost: Refusal | undefined;

  constructor(
    private readonly link: ConnectionLink,
    private readonly end: Referencing,
  ) {}

  get size(): number {
    return this.exports.size + this.#imports.size;
  }

  export(value: ByReference, call: Call): Export & Attachment {
    const { runtime, usage } = this.link;
    // A callback that the server still holds counts as work, so the client's process stays alive to answer it.
    const work = Number(this.end.isClient);
    this.#checkRoom(this.exports.size);
    const exported = this.end.export(value, call.inherited);
    const { name, methods } = exported.object;
    if (this.end.isClient && [...methods.values()].some(({ limits }) => limits.length > 0)) {
      throw invalidArgument(`${name}: concurrency is for a server's objects; a client runs its callbacks as they come`);
    }
    const abort = (): void => {
      if (!this.exports.delete(exported.object.id)) return;
      exported.end();
      call.forget(entry);
      usage.work(-work);
      if (value.onRelease) runtime.detached(() => callOnRelease(value, runtime.logger));
    };
    const entry = { ...exported, isStream: false, sent: true, abort };
    this.exports.set(exported.object.id, entry);
    call.adopt(entry);
    usage.work(work);
    return entry;
  }

  /**
   * Gives the state of the stub for a reference that has arrived. With `isHeld`, the peer keeps the object until this
   * end releases it.
   */
  import(json: unknown, isHeld: boolean, call: Call): StubState {
    const isCallback = isHeld && !this.end.isClient;
    const claimed = parseReference(json, 'on-use');
    // A callback must not pass for an object somewhere else.
    const reference = isCallback ? { ...claimed, server: '', endpoints: [], exchange: [] } : claimed;
    const address = this.end.addressOf(reference.server);
    const { terms: via, declared, timeoutMs } = call.inherited;
    const terms = termsOfArrival({
      isCallback,
      isFromCaller: !this.end.isClient,
      leadsToSender: address !== undefined,
      via,
      rule: declared.references,
    });
    // Only a call that this end serves takes back the objects that came with it. A result's objects are the caller's to
    // keep.
    const owner = call.isIncoming ? call : undefined;
    const hold = isHeld ? this.#hold(reference.object, isCallback ? weightOf(reference) : 0, owner) : undefined;
    const target = { ...fixedTarget(reference, address && new Map([[reference.server, address]])), hold };
    // The application's stubs refer to the target, so nobody can call the object once the target has been collected.
    if (hold) whenCollected.register(target, hold);
    return stubState(target, this.end.invokerFor(isCallback, call), terms, { timeoutMs }, call.returns);
  }

  /** The peer has let go of an object. Calls to the object that are still waiting begin before the export ends. */
  release(objectId: string): void {
    const entry = this.exports.get(objectId);
    if (entry?.object.waitingCalls) entry.object.onNoneWaiting = () => entry.abort(NO_SUCH_OBJECT);
    else entry?.abort(NO_SUCH_OBJECT);
  }

  endAll(why: Refusal): void {
    for (const each of [...this.exports.values(), ...this.#imports]) each.abort(why);
  }

  /** The connection has ended. */
  lose({ message }: Refusal): void {
    const text = `no such object: it lived on a connection that has ended (${message})`;
    this.#lost = { code: 'NO_SUCH_OBJECT', reason: 'connection-ended', message: text };
  }

  #hold(objectId: string, weight: number, call: Call | undefined): Import {
    const { runtime, outbox, usage } = this.link;
    const { maxBufferedBytes } = runtime.limits;
    this.#checkRoom(this.#imports.size);
    if (this.#callbackBytes + weight > maxBufferedBytes) {
      throw overLimit(
        'maxBufferedBytes',
        maxBufferedBytes,
        'callbacks take too much memory; dispose of stubs after use',
      );
    }
    const release = (): void => {
      if (!this.#imports.delete(hold)) return;
      hold.gone = this.#lost ?? NO_SUCH_OBJECT;
      this.#callbackBytes -= weight;
      outbox.write(Kind.RELEASE, 0, 0, pack(objectId));
      call?.forget(hold);
      usage.work(0);
    };
    const gone = undefined as Refusal | undefined;
    const hold = { gone, isCallback: !this.end.isClient, isStream: false, sent: false, release, abort: release };
    this.#imports.add(hold);
    this.#callbackBytes += weight;
    call?.adopt(hold);
    return hold;
  }

  #checkRoom(count: number): void {
    const { maxReferences } = this.link.runtime.limits;
    if (count < maxReferences) return;
    throw overLimit('maxReferences', maxReferences, 'too many references are held; dispose of stubs after use');
  }
}
