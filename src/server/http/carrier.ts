import type { CallRequest } from '../../calls/call.js';
import { WAITING_CALL_BYTES, type CallScheduler, type OnceLedger, type ServerCarrier } from '../../calls/dispatch.js';
import type { IncomingCall } from '../../calls/incoming-call.js';
import type { Report } from '../../calls/thrown.js';
import type { ExportedMethod } from '../../exports/exported-object.js';
import { holdErrors } from '../../support/dispose.js';
import { isStream } from '../../wire/values/is-stream.js';
import type { Refusal } from '../../wire/failure.js';
import { overLimit } from '../../wire/problems.js';
import type { Payload } from '../../wire/values/payload.js';
import { BodyReader } from './body.js';
import type { HttpConnection } from './connection.js';
import { lineOf, lineOfPayload, whyNotOverHttp } from './json.js';
import { withNamedIssues } from './problem.js';
import type { Reply } from './reply.js';
import { ResultStream } from './result-stream.js';

type HttpResult = { line: string; attachments: undefined } | { attachments: [AsyncIterable<unknown>] };

/** Carries one call in an HTTP request, and its answer in the response. */
export class HttpCarrier implements ServerCarrier<CallRequest> {
  callsAwaitingTurn = 0;
  #body: BodyReader | undefined;

  constructor(
    private readonly connection: HttpConnection,
    private readonly reply: Reply,
    readonly certificateNames: readonly string[] | undefined,
  ) {}

  get scheduler(): CallScheduler {
    return this.connection.services.scheduler;
  }

  get ledger(): OnceLedger {
    return this.connection.services.ledger;
  }

  cannotCarry({ signature }: ExportedMethod): Refusal | undefined {
    return whyNotOverHttp(signature);
  }

  full(): Refusal | undefined {
    const { connection } = this;
    const { maxCalls } = connection.services.runtime.limits;
    if (!connection.isAdmitted) return connection.host.noRoomFor(connection);
    return connection.calls.size < maxCalls
      ? undefined
      : overLimit('maxCalls', maxCalls, 'too many calls are in flight');
  }

  begin(call: IncomingCall): Promise<void> {
    const { connection } = this;
    connection.calls.add(call);
    // An HTTP client does not cancel at the deadline, so the server enforces the deadline whether or not the method
    // listens.
    call.gate.runtime.deadlines.add(call);
    this.#body = new BodyReader(this.reply.request, call, (weight) => connection.weigh(call, weight));
    this.reply.signature = call.method.signature;
    this.reply.askForBody();
    return this.#body.read;
  }

  keep(call: IncomingCall): void {
    this.connection.weigh(call, call.weight + WAITING_CALL_BYTES);
  }

  decode(): unknown[] {
    return this.#body!.decode();
  }

  encode(call: IncomingCall, result: unknown): HttpResult {
    if (!isStream(result)) return { line: lineOf('result', result, call.values), attachments: undefined };
    holdErrors(result);
    return { attachments: [result] };
  }

  convert(call: IncomingCall, kept: Payload): HttpResult {
    return { line: lineOfPayload(kept, call.values), attachments: undefined };
  }

  send(call: IncomingCall, encoded: HttpResult): void {
    if (!encoded.attachments) return this.reply.result(encoded.line);
    const stream = new ResultStream(encoded.attachments[0], call, this.reply);
    this.connection.stream = stream;
    stream.start();
  }

  fail(_: number, report: Report): void {
    const names = this.#body?.names;
    this.reply.fail(names ? withNamedIssues(report, names) : report);
  }

  finished(call: IncomingCall): void {
    this.#body = undefined;
    this.connection.calls.delete(call);
    this.connection.host.workEnded(this.connection);
  }

  freed(weight: number): void {
    this.connection.arguments.hold(-weight);
  }
}
