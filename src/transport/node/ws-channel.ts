import { Socket } from 'node:net';
import type { WebSocket } from 'ws';
import { nextTick, nextTurn, shortly } from '../../support/node/turns.js';
import { printable } from '../../support/text.js';
import type { Refusal } from '../../wire/failure.js';
import { maxFrameBytes } from '../../wire/protocol.js';
import {
  badFrame,
  closedWith,
  connectionLost,
  MESSAGE_TOO_BIG,
  TEXT_FRAME,
  type Channel,
  type ChannelListener,
  type Meter,
} from '../channel.js';
import { ArrivingBytes } from './arriving-bytes.js';

const SETTLED = Promise.resolve();

/** The settings in which ws's defaults are wrong for us. */
export function wsOptions(maxMessageBytes: number): { maxPayload: number; perMessageDeflate: false } {
  const maxPayload = maxFrameBytes(maxMessageBytes);
  // Each piece of a frame that is still arriving costs about 256 bytes, however small it is.
  const untyped = { closeTimeout: 2000, maxBufferedChunks: Math.max(Math.ceil(maxPayload / 256), 16_384) };
  return { maxPayload, perMessageDeflate: false, ...untyped };
}

export class WsChannel implements Channel {
  #listener: ChannelListener | undefined;
  #ended: Refusal | undefined;
  #frames = 0;
  #arriving: ArrivingBytes | undefined;
  #drainTasks: (() => void)[] | undefined;

  constructor(
    private readonly ws: WebSocket,
    private readonly socket: Socket,
  ) {
    // Nothing may be delivered before there is a listener.
    ws.pause();
    ws.on('error', (error) => this.#end(explain(error))).on('close', (code) => this.#end(closedWith(code)));
  }

  get unsentBytes(): number {
    return this.ws.bufferedAmount;
  }

  get receivedBytes(): number {
    // A custom socket may not count its bytes.
    return (this.socket.bytesRead || 0) + this.#frames;
  }

  listen(listener: ChannelListener): void {
    const ended = this.#ended;
    if (ended) return this.defer(() => listener.closed(ended));
    this.#listener = listener;
    this.ws.on('message', (data: Buffer, isBinary) => {
      if (this.#ended) return;
      this.#frames++;
      // The listener gets a plain view, so that byte arrays cut from the frame are not Buffers.
      if (isBinary) return listener.frame(new Uint8Array(data.buffer, data.byteOffset, data.length));
      this.ws.close(1003);
      this.#end(TEXT_FRAME);
    });
    this.ws.resume();
  }

  send(frame: Uint8Array, done?: () => void): boolean {
    if (this.ws.readyState !== this.ws.OPEN) return false;
    // Only a real socket is done with the bytes after a write. Another stream may have handed the same bytes to its
    // reader.
    if (done && this.socket instanceof Socket) this.ws.send(frame, (error) => error || done());
    else this.ws.send(frame);
    this.#arriving?.grew?.();
    return true;
  }

  meter(grew: () => void, socketClosed: () => void): Meter {
    this.ws.once('close', socketClosed);
    return (this.#arriving = new ArrivingBytes(this.ws, this.socket, grew));
  }

  close(graceful: boolean): void {
    if (graceful) this.ws.close(1000);
    else this.ws.terminate();
  }

  defer(task: () => void): void {
    nextTurn(task);
  }

  soon(task: () => void): void {
    // A socket that is writing takes no more in this turn, so the frame may as well go on filling.
    if (this.socket.writableLength > 0) nextTurn(task);
    // A tick that a promise callback asks for comes after all other promise callbacks.
    else void SETTLED.then(() => nextTick(task));
  }

  whenDrained(task: () => void): void {
    if (!this.socket.writableNeedDrain) return void shortly(task);
    if (this.#drainTasks) return void this.#drainTasks.push(task);
    const tasks = (this.#drainTasks = [task]);
    const run = (): void => {
      this.socket.off('drain', run).off('close', run);
      this.#drainTasks = undefined;
      for (const waiting of tasks) waiting();
    };
    this.socket.on('drain', run).on('close', run);
  }

  setReading(reading: boolean): void {
    if (reading) this.ws.resume();
    else this.ws.pause();
  }

  setKeepAlive(keepAlive: boolean): void {
    const socket = this.socket as Partial<Socket>;
    if (keepAlive) socket.ref?.();
    else socket.unref?.();
  }

  /** Reports the end at once, since a peer that has broken the rules may never finish the closing handshake. */
  #end(why: Refusal): void {
    if (this.#ended) return;
    this.#ended = why;
    this.#listener?.closed(why);
  }
}

function explain({ code = '', message }: NodeJS.ErrnoException): Refusal {
  if (/^WS_ERR_UNSUPPORTED_.*_LENGTH$/.test(code)) return closedWith(MESSAGE_TOO_BIG);
  return (code.startsWith('WS_ERR_') ? badFrame : connectionLost)(printable(message));
}
