import type { ContractOptions, ExportOptions } from '../exports/export-options.js';
import type { RemoteRef } from '../references/remote-ref.js';
import { attachRef } from '../references/stub.js';
import { invalidArgument } from '../support/options.js';
import { Server } from './server.js';

/**
 * A base class for objects that export themselves. As an argument or a result, such an object travels as its reference.
 */
export abstract class UnicastRemoteObject {
  /** The reference under which the object is exported. */
  readonly ref: RemoteRef<this>;
  readonly #server: Server;

  /**
   * The listed methods must be methods of the class, since a subclass's fields do not exist yet when this constructor
   * runs.
   */
  constructor(server: Server, options: ExportOptions | ContractOptions) {
    if (!(server instanceof Server)) throw invalidArgument('UnicastRemoteObject takes a server, and then its options');
    this.#server = server;
    this.ref = server.exportObject<this>(this, options as ExportOptions<this>);
    attachRef(this, this.ref);
  }

  /** The same as `server.unexportObject(this.ref, options)`. */
  unexport(options?: { force?: boolean }): Promise<boolean> {
    return this.#server.unexportObject(this.ref, options);
  }
}
