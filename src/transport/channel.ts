import type { Reason } from '../reasons.js';
import type { Refusal } from '../wire/failure.js';

/** An open WebSocket, as the layers above need it. */
export interface Channel {
  /** Starts delivery. `closed` is called once. */
  listen(listener: ChannelListener): void;
  /**
   * Returns false if the channel is closing, and so has certainly not sent the frame. `done` runs only if the
   * channel is sure that nothing reads the frame's memory any more.
   */
  send(frame: Uint8Array, done?: () => void): boolean;
  /** Closes after what was sent has left, or at once. */
  close(graceful: boolean): void;
  /** Runs `task` when this turn of the event loop is over. */
  defer(task: () => void): void;
  /** Runs `task` after the running code, and after the promise callbacks that follow from that code. */
  soon(task: () => void): void;
  /** Runs `task` once some of the unsent bytes have left. */
  whenDrained(task: () => void): void;
  setReading(reading: boolean): void;
  /** Whether this channel keeps the process running. */
  setKeepAlive(keepAlive: boolean): void;
  /** From now on, measures the frame that is still arriving, and calls `grew` after each read and each send. */
  meter?(grew: () => void, socketClosed: () => void): Meter;
  readonly unsentBytes: number;
  /** Grows whenever the peer shows life, even in the middle of a frame. */
  readonly receivedBytes: number;
}

export interface Meter {
  /** The memory of the frame that is still arriving. */
  readonly weight: number;
  stop(): void;
}

export interface ChannelListener {
  frame(frame: Uint8Array): void;
  closed(why: Refusal): void;
}

export const MESSAGE_TOO_BIG = 1009;
// These close codes stand for a protocol error, data of the wrong type, and text that is not UTF-8.
const BAD_FRAME = [1002, 1003, 1007];

export function connectionLost(detail: string, reason: Reason = 'connection-closed'): Refusal {
  return { code: 'CONNECTION_LOST', reason, message: `the connection was lost: ${detail}` };
}

/** What a WebSocket close code means for the calls that were under way. */
export function closedWith(code: number): Refusal {
  if (BAD_FRAME.includes(code)) return badFrame(`the peer could not read a frame (WebSocket code ${code})`);
  if (code !== MESSAGE_TOO_BIG) return connectionLost(`the peer or the network closed it (WebSocket code ${code})`);
  return { code: 'LIMIT_EXCEEDED', reason: 'max-message-bytes', message: 'a frame was over limits.maxMessageBytes' };
}

export function badFrame(detail: string): Refusal {
  return { code: 'PROTOCOL_ERROR', reason: 'malformed-message', message: `malformed message: ${detail}` };
}

export const TEXT_FRAME = badFrame('frames must be binary');
