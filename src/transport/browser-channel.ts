import { ConnectError } from '../errors.js';
import { SUBPROTOCOL } from '../wire/protocol.js';
import { closedWith, TEXT_FRAME, type Channel, type ChannelListener } from './channel.js';
import type { Endpoint } from './endpoint.js';

// A page is not told when its socket drains.
const DRAIN_POLL_MS = 20;
// A page is not told why a connection failed, so the message lists the likely causes.
const CAUSES =
  'it is down, the path is wrong, the browser does not trust its certificate, ' +
  'or it asks for one (give its endpoint clientCertificates: false)';

/** Opens a channel with the browser's own WebSocket. */
export function dialFromBrowser(endpoint: Endpoint, signal: AbortSignal): Promise<Channel> {
  return new Promise((resolve, reject) => {
    const socket = new WebSocket(endpoint.url, SUBPROTOCOL);
    socket.binaryType = 'arraybuffer';
    signal.addEventListener('abort', () => socket.close());
    socket.onopen = () => resolve(new BrowserChannel(socket));
    socket.onclose = () =>
      reject(new ConnectError(`cannot connect to ${endpoint.url}: ${CAUSES}`, { reason: 'unreachable' }));
  });
}

class BrowserChannel implements Channel {
  receivedBytes = 0;

  constructor(private readonly socket: WebSocket) {}

  get unsentBytes(): number {
    return this.socket.bufferedAmount;
  }

  listen(listener: ChannelListener): void {
    this.socket.onclose = ({ code }) => listener.closed(closedWith(code));
    this.socket.onmessage = ({ data }) => {
      if (!(data instanceof ArrayBuffer)) {
        this.socket.onclose = null;
        this.socket.close();
        return listener.closed(TEXT_FRAME);
      }
      this.receivedBytes += data.byteLength;
      listener.frame(new Uint8Array(data));
    };
  }

  send(frame: Uint8Array): boolean {
    if (this.socket.readyState !== WebSocket.OPEN) return false;
    this.socket.send(frame as Uint8Array<ArrayBuffer>);
    return true;
  }

  close(): void {
    this.socket.close(1000);
  }

  defer(task: () => void): void {
    queueMicrotask(task);
  }

  soon(task: () => void): void {
    queueMicrotask(task);
  }

  whenDrained(task: () => void): void {
    setTimeout(task, DRAIN_POLL_MS);
  }

  // A page can neither pause a socket nor be kept alive by a socket.
  setReading(): void {}
  setKeepAlive(): void {}
}
