import type { Client, Identity } from 'securecall';
import type { Reloadable } from '../credentials.js';
import type { Script } from '../history.js';
import type { Host } from '../machine/loop.js';

/** A program that makes calls. Each has a host of its own, and its own way to prove who is calling. */
export interface Caller {
  readonly host: Host;
  readonly methods: readonly string[];
  /** As whom it calls. */
  readonly principals: readonly string[];
  readonly identity?: Reloadable<Identity>;
  readonly client?: Client;
  /** Resolves when the call has ended, in whatever way. */
  call(script: Script): Promise<unknown>;
  close(): unknown;
}
