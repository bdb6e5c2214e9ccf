import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Report } from '../../calls/thrown.js';
import type { HttpConnection } from './connection.js';
import { problemOf } from './problem.js';

/** How long the rest of an unwanted body is thrown away. Closing at once could cost the caller the answer. */
export const LINGER_MS = 1000;
const PREFLIGHT_MAX_AGE_S = '600';

const HEADERS_BY_STATUS = new Map<number, OutgoingHttpHeaders>([
  [401, { 'www-authenticate': 'Bearer' }],
  [405, { allow: 'POST' }],
  [429, { 'retry-after': '1' }],
]);

/** The response to one request. It is written once. */
export class Reply {
  /** When all of it was handed over, on the clock's `elapsed` scale. */
  endedAt = Infinity;
  /** The origin of the page that may read it. */
  origin: string | undefined;

  constructor(
    readonly request: IncomingMessage,
    private readonly response: ServerResponse,
    private readonly connection: HttpConnection,
  ) {}

  get ended(): boolean {
    return this.endedAt < Infinity;
  }

  result(line: string): void {
    this.#send(200, { 'content-type': 'application/json' }, line);
  }

  fail(report: Report): void {
    const problem = problemOf(report);
    const headers = { 'content-type': 'application/problem+json', ...HEADERS_BY_STATUS.get(problem.status) };
    if (problem.status === 413) this.connection.retiring = true;
    this.#send(problem.status, headers, `${JSON.stringify(problem)}\n`);
  }

  /** Tells a browser that the page may post. */
  allowPage(): void {
    const headers = {
      'access-control-allow-methods': 'POST',
      'access-control-allow-headers': this.request.headers['access-control-request-headers'] ?? 'content-type',
      'access-control-max-age': PREFLIGHT_MAX_AGE_S,
    };
    this.#send(200, headers, '');
  }

  beginLines(): void {
    // nginx would otherwise hold the items back until its buffer is full.
    this.#writeHead(200, { 'content-type': 'application/x-ndjson', 'x-accel-buffering': 'no' });
    this.response.flushHeaders();
    // Finds a caller who has vanished while the stream is silent.
    this.connection.socket.setKeepAlive(true, this.connection.services.runtime.heartbeatMs);
  }

  /** Returns false if the caller should be waited for. */
  write(line: string): boolean {
    return this.response.write(line);
  }

  /** Resolves when the caller has read enough, or is gone. */
  drained(): Promise<void> {
    return new Promise((resolve) => this.#waitFor(this.response, 'drain', this.connection.idleTimeoutMs, resolve));
  }

  end(last: string): void {
    const { request, response, connection } = this;
    this.endedAt = connection.services.runtime.clock.elapsed();
    if (connection.socket.destroyed) return;
    response.once('close', () => connection.replied(this));
    if (request.complete) response.end(last);
    else {
      response.write(last);
      this.#waitFor(request.resume(), 'end', LINGER_MS, () => response.end());
    }
  }

  #send(status: number, headers: OutgoingHttpHeaders, body: string): void {
    if (this.ended) return;
    headers['content-length'] = Buffer.byteLength(body);
    this.#writeHead(status, headers);
    this.end(body);
  }

  #writeHead(status: number, headers: OutgoingHttpHeaders): void {
    headers['cache-control'] = 'no-store';
    if (!this.connection.staysOpen) {
      headers.connection = 'close';
      this.connection.hasGivenLastAnswer = true;
    }
    if (this.origin !== undefined) {
      headers['access-control-allow-origin'] = this.origin;
      headers['access-control-allow-credentials'] = 'true';
      headers.vary = 'Origin';
    }
    this.response.writeHead(status, headers);
  }

  /** Runs `then` after the event, or after the socket has closed, as it does if the event takes too long. */
  #waitFor(emitter: IncomingMessage | ServerResponse, event: string, limitMs: number, then?: () => void): void {
    const { socket, services, onClose } = this.connection;
    if (socket.destroyed) return then?.();
    const cancel = services.runtime.clock.after(limitMs, () => socket.destroy());
    const done = (): void => {
      cancel();
      emitter.off(event, done);
      onClose.delete(done);
      then?.();
    };
    emitter.on(event, done);
    onClose.add(done);
  }
}
