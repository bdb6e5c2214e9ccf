import type { IncomingMessage, OutgoingHttpHeaders, ServerResponse } from 'node:http';
import type { Report } from '../../calls/thrown.js';
import type { Signature } from '../../exports/contract.js';
import { nextTurn } from '../../support/node/turns.js';
import type { Failure } from '../../wire/failure.js';
import type { HttpConnection } from './connection.js';
import { textOf } from './json.js';
import { problemOf } from './problem.js';

/**
 * For this long, the rest of an unwanted body is read and thrown away. Closing at once could cost the caller the
 * answer.
 */
export const LINGER_MS = 1000;
const PREFLIGHT_MAX_AGE_S = '600';
/** Longer text waits for its reader as bytes, outside the heap. */
const MAX_TEXT_ON_HEAP = 16 * 1024;
const CHALLENGE = 'Bearer realm="securecall"';

const HEADERS_BY_STATUS = new Map<number, OutgoingHttpHeaders>([
  [405, { allow: 'POST' }],
  [429, { 'retry-after': '1' }],
]);

/** The response to one request, which is written once. */
export class Reply {
  /** When the whole reply was handed over, on the clock's `elapsed` scale. */
  endedAt = Infinity;
  /** The origin of the page that may read the reply. */
  origin: string | undefined;
  /** Whether the request has shown a bearer token, and has passed the checks that come before the token. */
  hasToken = false;
  /** The method's signature, once the call has been admitted. */
  signature: Signature | undefined;
  /** Ends the response, while a short result waits for the end of the turn. */
  #pendingEnd: (() => void) | undefined;

  constructor(
    readonly request: IncomingMessage,
    private readonly response: ServerResponse,
    private readonly connection: HttpConnection,
    /** Whether the caller holds the body back until it is asked for. */
    private expectsContinue: boolean,
  ) {}

  get ended(): boolean {
    return this.endedAt < Infinity;
  }

  /** Call this only once the call has been admitted. */
  askForBody(): void {
    if (this.expectsContinue) this.response.writeContinue();
    this.expectsContinue = false;
  }

  result(line: string): void {
    this.#send(200, { 'content-type': 'application/json' }, line);
  }

  fail(report: Report): void {
    const problem = problemOf(report, this.signature);
    const headers: OutgoingHttpHeaders = {
      'content-type': 'application/problem+json',
      ...HEADERS_BY_STATUS.get(problem.status),
    };
    if (problem.reason === 'overloaded' && problem.status === 503) headers['retry-after'] = '1';
    const challenge = challengeFor(problem.status, report.failure, this.hasToken);
    if (challenge) headers['www-authenticate'] = challenge;
    if (problem.status === 413 || this.expectsContinue) this.connection.retiring = true;
    this.#send(problem.status, headers, `${textOf(problem)}\n`);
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
  }

  /** Shows proxies that a quiet stream is alive, and finds a caller who has vanished. JSON may begin with spaces. */
  keepAlive(): void {
    if (this.connection.unreadBytes === 0) this.write(' ');
  }

  /** Returns false if the caller should be waited for. */
  write(line: string): boolean {
    const chunk = chunkOf(line);
    return this.response.write(chunk, this.connection.awaitsReading(chunk.length));
  }

  /** Resolves when the caller has read enough, or is gone. */
  drained(): Promise<void> {
    return new Promise((resolve) => this.#waitFor(this.response, 'drain', this.connection.idleTimeoutMs, resolve));
  }

  end(last: string | Buffer): void {
    const { request, response, connection } = this;
    this.endedAt = connection.services.runtime.clock.elapsed();
    if (connection.socket.destroyed) return;
    response.once('close', () => connection.replied(this));
    const taken = connection.awaitsReading(last.length);
    if (!request.complete) {
      response.write(last, taken);
      this.#waitFor(request.resume(), 'end', LINGER_MS, () => response.end());
    } else if (response.statusCode === 200 && typeof last === 'string') {
      // The results of one turn are written together, which costs far less than writing between every two reads.
      this.#pendingEnd = () => response.end(last, taken);
      nextTurn(() => this.flush());
    } else response.end(last, taken);
  }

  /** Writes a result that waits for the end of the turn. Call this before the socket is closed or handed over. */
  flush(): void {
    const end = this.#pendingEnd;
    this.#pendingEnd = undefined;
    end?.();
  }

  #send(status: number, headers: OutgoingHttpHeaders, text: string): void {
    if (this.ended) return;
    const body = chunkOf(text);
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
      headers['access-control-expose-headers'] = 'Retry-After, WWW-Authenticate';
      headers.vary = 'Origin';
    }
    this.response.writeHead(status, headers);
  }

  /** Runs `then` after the event, or after the socket has closed. The socket is closed if the event takes too long. */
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

function chunkOf(text: string): string | Buffer {
  return text.length > MAX_TEXT_ON_HEAP ? Buffer.from(text) : text;
}

/**
 * The challenge follows RFC 6750, section 3. Only a caller who sent a token gets an error code, which says what is
 * wrong with the token.
 */
function challengeFor(status: number, { outcome }: Failure, hasToken: boolean): string | undefined {
  if (status === 401) return hasToken ? `${CHALLENGE}, error="invalid_token"` : CHALLENGE;
  return status === 403 && hasToken && outcome === 'not-run' ? `${CHALLENGE}, error="insufficient_scope"` : undefined;
}
