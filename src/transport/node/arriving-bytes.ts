import type { Socket } from 'node:net';
import type { WebSocket } from 'ws';
import type { Meter } from '../channel.js';

// ws keeps each piece that it reads as an object of its own.
const CHUNK_WEIGHT = 256;

/** About how much memory a client's message takes while it is still arriving, which ws does not tell. */
export class ArrivingBytes implements Meter {
  #bytes = 0;
  #chunks = 0;
  #lastChunkBytes = 0;

  /** `grew` runs after each read, once the messages which that read has completed have been delivered. */
  constructor(
    private readonly ws: WebSocket,
    private readonly socket: Socket,
    public grew: (() => void) | undefined,
  ) {
    socket.prependListener('data', this.#add).on('data', this.#report);
    ws.prependListener('message', this.#complete);
  }

  get weight(): number {
    return this.#bytes + CHUNK_WEIGHT * this.#chunks;
  }

  stop(): void {
    this.socket.off('data', this.#add).off('data', this.#report);
    this.grew = undefined;
    this.ws.off('message', this.#complete);
  }

  readonly #report = (): void => this.grew?.();

  readonly #add = ({ length }: Buffer): void => {
    this.#lastChunkBytes = length;
    this.#bytes += length;
    this.#chunks++;
  };

  readonly #complete = ({ length }: Buffer): void => {
    // The header sizes are from RFC 6455, 5.2. The headers of fragments and pings are not known, but any bytes that are
    // left came in the last read.
    const headerBytes = length > 0xffff ? 14 : length > 125 ? 8 : 6;
    this.#bytes = Math.max(Math.min(this.#bytes - length - headerBytes, this.#lastChunkBytes), 0);
    this.#chunks = 0;
  };
}
