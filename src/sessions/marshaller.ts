import type { Attachment, Call } from '../calls/call.js';
import { messageOf, RemoteError } from '../errors.js';
import { ByReference, functionByReference } from '../exports/by-reference.js';
import { referenceToJSON } from '../references/reference.js';
import { findRef, stubFor } from '../references/stub.js';
import type { Attached, ItemCodec, ConnectionLink } from '../streams/link.js';
import { isStreamId, StreamTable } from '../streams/stream-table.js';
import { holdErrors } from '../support/dispose.js';
import { invalidArgument, isRecord } from '../support/options.js';
import { HAS_RECORDS, type KnownRecords } from '../wire/codec.js';
import { failureOf } from '../wire/failure.js';
import type { Message } from '../wire/message.js';
import { malformed, overLimit, tooLarge } from '../wire/problems.js';
import { Flag, Kind } from '../wire/protocol.js';
import { ReceivedShapes, SentShapes } from '../wire/records/shared-shapes.js';
import { encode, forPeer, withKeys, type Payload } from '../wire/values/payload.js';
import { revive } from '../wire/values/revive.js';
import { pack } from '../wire/writer.js';
import type { ReferenceTable } from './reference-table.js';

const NOTHING_ATTACHED: Attached = { values: [], release: () => undefined };
const MAX_ATTACHMENT_DEPTH = 16;

/** Sends and opens the application's values on one connection, with the references and streams inside them. */
export class Marshaller implements ItemCodec {
  readonly streams: StreamTable;
  /** Whether the peer has admitted one of this end's calls. Until then the peer takes no shapes. */
  wasAdmitted = false;
  #sentShapes: SentShapes | undefined;
  #receivedShapes: ReceivedShapes | undefined;

  constructor(
    private readonly link: ConnectionLink,
    private readonly references: ReferenceTable,
  ) {
    this.streams = new StreamTable(link, this);
  }

  /** Returns the message's size. Throws, with nothing sent or exported, if the value is over a limit. */
  send(kind: number, flags: number, id: number, head: Uint8Array | undefined, payload: Payload, call: Call): number {
    const { outbox } = this.link;
    // Arguments are encoded before their peer is known, so they may need converting for this peer.
    let readable = forPeer(payload, outbox.peerFlags);
    const { records, attachments } = readable;
    if (HAS_RECORDS && records) {
      const mayShare = outbox.peerFlags & Flag.SHAPES && !attachments && (call.isIncoming || this.wasAdmitted);
      if (mayShare) {
        this.#sentShapes ??= new SentShapes(outbox);
        const numbers = this.#sentShapes.numbersOf(records.shapes);
        if (numbers) return this.#write(kind, flags | Flag.SHAPES, id, head, numbers, readable);
      }
      readable = withKeys(readable, records, outbox.peerFlags);
    }
    if (!attachments) return this.#write(kind, flags, id, head, undefined, readable);
    const sent: Attachment[] = [];
    const described = new Set<object>();
    try {
      const list = attachments.map((value) => {
        const description = this.#describe(value, call, sent);
        described.add(value);
        return description;
      });
      return this.#write(kind, flags | Flag.ATTACHMENTS, id, head, pack(list), readable);
    } catch (error) {
      const why = failureOf(error instanceof RemoteError ? error : invalidArgument(messageOf(error)), 'not-run');
      for (const attachment of sent) attachment.abort(why);
      if (kind !== Kind.CALL) this.link.runtime.abandon(attachments.filter((value) => !described.has(value)));
      throw error;
    }
  }

  /** Encodes a result or an item for this peer. Throws if the peer could not read it, so that an `around` rolls back. */
  encode(value: unknown, root: string, call: Call): Payload {
    const { outbox } = this.link;
    const payload = forPeer(
      encode(value, root, call.values, (outbox.peerFlags & Flag.RECORDS) !== 0),
      outbox.peerFlags,
    );
    outbox.checkRoom(payload.bytes.length);
    if (payload.attachments) for (const attachment of payload.attachments) holdErrors(attachment);
    return payload;
  }

  /** Sends a result or an item, which is never sent twice. Returns the message's size. */
  sendOnce(kind: number, id: number, payload: Payload, call: Call): number {
    const size = this.send(kind, 0, id, undefined, payload, call);
    payload.buffer?.release();
    return size;
  }

  sendItem(id: number, item: unknown, call: Call): number {
    let payload: Payload;
    try {
      payload = this.encode(item, 'item', call);
    } catch (error) {
      this.link.runtime.abandon(item);
      throw error;
    }
    return this.sendOnce(Kind.ITEM, id, payload, call);
  }

  open(message: Message, call: Call): unknown {
    return this.decode(message, this.take(message, call), call);
  }

  openThrown(message: Message, call: Call): unknown {
    try {
      return message.unreadBytes > 0 ? this.decode(message, NOTHING_ATTACHED, call) : undefined;
    } catch {
      return undefined;
    }
  }

  take(message: Message, call: Call): Attached {
    const { maxMessageBytes } = this.link.runtime.limits;
    const oversized = message.unreadBytes > maxMessageBytes;
    if (!oversized && !(message.flags & Flag.ATTACHMENTS)) return NOTHING_ATTACHED;
    const described = this.#readAttachments(message);
    const taken: { release(): void }[] = [];
    const values: unknown[] = [];
    const release = (): void => taken.forEach((each) => each.release());
    try {
      if (oversized) throw tooLarge('the value', maxMessageBytes);
      for (const attachment of described) values.push(this.#adopt(attachment, call, taken));
      return { values, release };
    } catch (error) {
      release();
      this.#decline(described.slice(values.length));
      throw error;
    }
  }

  decode(message: Message, attached: Attached, call: Call): unknown {
    try {
      const known = HAS_RECORDS ? message.records(this.#receivedShapes?.all ?? []) : undefined;
      const data = this.#read(message, call.values.limits.maxDepth, known);
      if (message.unreadBytes > 0) throw malformed('bytes follow the value');
      return message.flags & Flag.TAGGED ? revive(data, attached.values, call.values) : data;
    } catch (error) {
      attached.release();
      throw error;
    }
  }

  discard(message: Message): void {
    this.#decline(this.#readAttachments(message));
  }

  receiveShape(message: Message): void {
    if (HAS_RECORDS) (this.#receivedShapes ??= new ReceivedShapes()).add(message);
  }

  #write(
    kind: number,
    flags: number,
    id: number,
    head: Uint8Array | undefined,
    prefix: Uint8Array | undefined,
    payload: Payload,
  ): number {
    const { outbox } = this.link;
    outbox.checkRoom((prefix?.length ?? 0) + payload.bytes.length);
    return outbox.write(kind, flags | payload.flags, id, head, prefix, payload.bytes, payload.buffer);
  }

  #describe(value: object, call: Call, sent: Attachment[]): unknown[] {
    const ref = findRef(value);
    if (ref?.state.target.hold?.isCallback) {
      throw invalidArgument('a callback cannot be passed on; pass a function of your own that calls it');
    }
    if (ref) return ['ref', ref.toJSON()];
    if (value instanceof ByReference || typeof value === 'function') {
      const exported = this.references.export(value instanceof ByReference ? value : functionByReference(value), call);
      sent.push(exported);
      return ['loan', referenceToJSON(exported.reference)];
    }
    const sender = this.streams.send(value as AsyncIterable<unknown>, call);
    sent.push(sender);
    return ['stream', sender.id];
  }

  #adopt([kind, detail]: unknown[], call: Call, taken: { release(): void }[]): unknown {
    if (kind === 'ref' || kind === 'loan') {
      const state = this.references.import(detail, kind === 'loan', call);
      if (state.target.hold) taken.push(state.target.hold);
      return stubFor(state);
    }
    const receiver = this.streams.receive(kind === 'stream' && detail, call);
    taken.push(receiver);
    return receiver.handle();
  }

  #readAttachments(message: Message): unknown[][] {
    if (!(message.flags & Flag.ATTACHMENTS)) return [];
    const described = this.#read(message, MAX_ATTACHMENT_DEPTH);
    if (!Array.isArray(described) || !described.every(Array.isArray)) throw malformed('attachments must be lists');
    const { maxReferences, maxStreams } = this.link.runtime.limits;
    if (described.length <= maxReferences + maxStreams) return described as unknown[][];
    throw overLimit('maxReferences', maxReferences, 'one message holds too many references');
  }

  #read(message: Message, maxDepth: number, known?: KnownRecords): unknown {
    const { maxBufferedBytes } = this.link.runtime.limits;
    return message.value(maxDepth, maxBufferedBytes - this.link.usage.bufferedBytes, maxBufferedBytes, known);
  }

  #decline(described: unknown[][]): void {
    const { outbox } = this.link;
    for (const [kind, detail] of described) {
      if (kind === 'stream' && isStreamId(detail)) outbox.write(Kind.STOP, 0, detail);
      if (kind === 'loan' && isRecord(detail) && typeof detail.object === 'string') {
        outbox.write(Kind.RELEASE, 0, 0, pack(detail.object));
      }
    }
  }
}
