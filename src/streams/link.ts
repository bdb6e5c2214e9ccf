import type { Call } from '../calls/call.js';
import type { Runtime } from '../calls/runtime.js';
import type { IdTable } from '../support/id-table.js';
import type { Outbox } from '../transport/outbox.js';
import type { Usage } from '../transport/usage.js';
import type { Message } from '../wire/message.js';

/** What the parts of one connection share. */
export interface ConnectionLink {
  readonly runtime: Runtime;
  readonly outbox: Outbox;
  readonly usage: Usage;
}

/** The stubs and streams that came with a value. */
export interface Attached {
  readonly values: readonly unknown[];
  release(): void;
}

/** Turns a stream's items into messages and back. */
export interface ItemCodec {
  /** Returns the message's size. Throws, with the item's own streams closed, if the item cannot travel. */
  sendItem(id: number, item: unknown, call: Call): number;
  /** Takes over a message's references and streams, and leaves its body for `decode`. */
  take(message: Message, call: Call): Attached;
  decode(message: Message, attached: Attached, call: Call): unknown;
  /** What the application threw, if the message holds it and it can be read. */
  openThrown(message: Message, call: Call): unknown;
  /** Hands back the references and streams of a message that will not be read. */
  discard(message: Message): void;
}

/** What a stream needs of its connection. */
export interface StreamLink<Stream extends { readonly id: number }> extends ConnectionLink {
  readonly codec: ItemCodec;
  /** The open streams that go in the same direction. */
  readonly open: IdTable<Stream>;
}

/** An item costs its size in credit, and at least 1 KiB, so that tiny items cannot pile up without bound. */
export function costOf(size: number): number {
  return Math.max(size, 1024);
}
