import { SpanStatusCode, type Attributes, type Context, type Span } from '@opentelemetry/api';
import type { CallObserver } from '../calls/observer.js';
import { ERROR_CODES, RemoteError } from '../errors.js';
import { printable } from '../support/text.js';
import type { Endpoint } from '../transport/endpoint.js';
import type { Failure } from '../wire/failure.js';

const OK = 'OK';
// The name and code of such an error are the application's, or a peer's, and so can be anything.
const APPLICATION_ERROR = 'APPLICATION_ERROR';

/** One call's span and duration. They end once the call has its answer and its streams have ended. */
export class Measurement implements CallObserver {
  /** The measurement itself stands for the answer. */
  readonly #open = new Set<object>([this]);
  #status = OK;
  /** Where a client's call was last sent. */
  #server: Attributes | undefined;

  constructor(
    private readonly span: Span,
    /** The parent context, with the span in it. */
    readonly inside: Context,
    private readonly record: (ending: Attributes, server: Attributes | undefined) => void,
  ) {}

  headedFor(endpoint: Endpoint | undefined): void {
    if (!endpoint || this.#open.size === 0) return;
    const { host, port, socketPath } = endpoint;
    this.#server = socketPath ? { 'server.address': socketPath } : { 'server.address': host, 'server.port': port };
    this.span.setAttributes(this.#server);
  }

  opened(part: object): void {
    // An interceptor may leave a call running behind it.
    if (this.#open.size > 0) this.#open.add(part);
  }

  closed(part: object): void {
    if (!this.#open.delete(part) || this.#open.size > 0) return;
    const status = this.#status;
    const ending = { 'rpc.status_code': status, ...(status !== OK && { 'error.type': status }) };
    if (status !== OK) this.span.setStatus({ code: SpanStatusCode.ERROR });
    this.span.setAttributes(ending).end();
    this.record(ending, this.#server);
  }

  failed(why: Error | Failure): void {
    if (why instanceof Error) this.threw(why);
    else this.#fail(why.thrown && why.code === 'INTERNAL' ? APPLICATION_ERROR : why.code, why.reason);
  }

  /** `asServed`: the error is one that a method threw here, and not one that a call came back with. */
  threw(error: unknown, asServed = false): void {
    if (!(error instanceof RemoteError)) return this.#fail(APPLICATION_ERROR, undefined);
    const own = ERROR_CODES.includes(error.code) ? error.code : APPLICATION_ERROR;
    if (!asServed) this.#fail(own, error.reason, { 'securecall.outcome': error.outcome });
    else this.#fail(error.method === undefined ? own : 'DOWNSTREAM_FAILED', error.reason);
  }

  answered(): void {
    this.closed(this);
  }

  // The first failure counts. Its message is left out, since it may hold the application's data.
  #fail(status: string, reason: unknown, more?: Attributes): void {
    if (this.#status !== OK || this.#open.size === 0) return;
    this.#status = status;
    this.span.setAttributes({
      ...more,
      ...(typeof reason === 'string' && { 'securecall.reason': printable(reason, 100) }),
    });
  }
}
