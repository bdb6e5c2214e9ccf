import { Kind } from '../wire/protocol.js';
import type { Channel } from './channel.js';
import { BACKLOG_BYTES, type Outbox } from './outbox.js';

/** Notices a peer that has gone without closing the connection. */
export class Heartbeat {
  #receivedBytes = -1;
  #framesSent = -1;
  #unsentBytes = 0;
  #pinged = false;

  constructor(
    private readonly channel: Channel,
    private readonly outbox: Outbox,
    private readonly inbox: { readonly isBehind: boolean },
  ) {}

  /** Call once an interval. `gone` runs when a ping has had a whole interval without any sign of life. */
  beat(gone: () => void): void {
    if (!this.#pinged || this.#showsLife()) return this.#note();
    // If this process was the one that stalled, the answer is waiting in the socket.
    this.channel.defer(() => (this.#showsLife() ? this.#note() : gone()));
  }

  #showsLife(): boolean {
    const { receivedBytes, unsentBytes } = this.channel;
    // Reading is paused while there is a backlog, so a backlog that shrinks counts as a sign of life too.
    const draining = this.#unsentBytes > BACKLOG_BYTES && unsentBytes < this.#unsentBytes;
    return draining || this.inbox.isBehind || receivedBytes !== this.#receivedBytes;
  }

  #note(): void {
    const { receivedBytes, unsentBytes } = this.channel;
    const alive = this.#showsLife();
    this.#pinged = false;
    // The ping counts only from the next turn, since fake timers run many beats in one turn, in which no answer could
    // come.
    if (!alive) this.channel.defer(() => (this.#pinged = this.#receivedBytes === receivedBytes));
    if (!alive) this.outbox.write(Kind.PING, 0, 0);
    // The peer's own ping may be stuck behind a long upload, so the peer gets a PONG unasked.
    else if (this.outbox.framesSent === this.#framesSent) this.outbox.write(Kind.PONG, 0, 0);
    this.outbox.flush();
    this.#receivedBytes = receivedBytes;
    this.#unsentBytes = unsentBytes;
    this.#framesSent = this.outbox.framesSent;
  }
}
