import type { Carrier } from '../../calls/dispatch.js';
import type { CallRequest, IncomingCall } from '../../calls/incoming-call.js';
import type { Report } from '../../calls/thrown.js';
import type { ExportedMethod } from '../../exports/exported-object.js';
import { abandonAttachments } from '../../sessions/marshaller.js';
import { isStream } from '../../wire/values/is-stream.js';
import type { Refusal } from '../../wire/failure.js';
import { overLimit } from '../../wire/problems.js';
import { encode } from '../../wire/values/payload.js';
import { BodyReader } from './body.js';
import type { HttpConnection } from './connection.js';
import { lineOf, whyNotOverHttp } from './json.js';
import type { Reply } from './reply.js';
import { ResultStream } from './result-stream.js';

/** Carries one call in an HTTP request, and its answer in the response. */
export class HttpCarrier implements Carrier<CallRequest> {
  constructor(
    private readonly connection: HttpConnection,
    private readonly reply: Reply,
  ) {}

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

  begin(call: IncomingCall): Promise<unknown[]> {
    const { connection } = this;
    connection.calls.add(call);
    // An HTTP client does not cancel at the deadline, so it is kept here whether or not the method listens.
    call.gate.runtime.deadlines.add(call);
    const { args } = new BodyReader(this.reply.request, call, (weight) => connection.weigh(call, weight));
    this.reply.askForBody();
    return args;
  }

  succeed(call: IncomingCall, result: unknown): void {
    const { values } = call;
    if (call.answered) return abandonAttachments(encode(result, 'result', values).attachments);
    if (!isStream(result)) return this.reply.result(lineOf('result', result, values));
    (this.connection.stream = new ResultStream(result, call, this.reply)).start();
  }

  fail(_: number, report: Report): void {
    this.reply.fail(report);
  }

  finished(call: IncomingCall): void {
    this.connection.calls.delete(call);
    this.connection.host.workEnded(this.connection);
  }

  freed(weight: number): void {
    this.connection.hold(-weight);
  }
}
