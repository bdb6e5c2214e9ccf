import { SpanStatusCode, type Attributes, type Context, type Span } from '@opentelemetry/api';
import type { CallObserver } from '../calls/observer.js';
import type { Report } from '../calls/thrown.js';
import { ERROR_CODES, RemoteError } from '../errors.js';
import { printable } from '../support/text.js';
import type { Endpoint } from '../transport/endpoint.js';

const OK = 'OK';
// This status stands for every error of the application's or a peer's, whose name and code can be anything.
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
    // An interceptor may leave a call running after the measurement has ended.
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

  failed(why: Error | Report): void {
    if (why instanceof Error) return this.threw(why);
    const { failure, payload } = why;
    // An error that a contract holds back has no payload, and counts as INTERNAL at both ends.
    const isApplications = (payload && failure.code === 'INTERNAL') || !ERROR_CODES.includes(failure.code);
    this.#fail(isApplications ? APPLICATION_ERROR : failure.code, failure.reason);
  }

  /** A client's call has failed. */
  threw(error: unknown): void {
    if (!(error instanceof RemoteError)) return this.#fail(APPLICATION_ERROR, undefined);
    const own = ERROR_CODES.includes(error.code) ? error.code : APPLICATION_ERROR;
    this.#fail(own, error.reason, { 'securecall.outcome': error.outcome });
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
