import type { IncomingMessage } from 'node:http';
import type { Attachment } from '../../calls/call.js';
import type { IncomingCall } from '../../calls/incoming-call.js';
import type { Timed } from '../../support/deadlines.js';
import { errorOf, type Refusal } from '../../wire/failure.js';
import { weighJson } from '../../wire/node/weigh-json.js';
import { tooLarge } from '../../wire/problems.js';
import { argumentsNamed, parseBody, readForms } from './json.js';

const BODY_TIMEOUT_MS = 30_000;
const REVIEW_INTERVAL_MS = 250;
// Each chunk is charged this much, since a body that comes a byte at a time takes far more memory than its length.
const CHUNK_WEIGHT = 256;
const TOO_SLOW: Refusal = {
  code: 'DEADLINE_EXCEEDED',
  reason: 'body-too-slow',
  message: `the body did not arrive within ${BODY_TIMEOUT_MS} ms`,
};

/**
 * Reads the arguments of an admitted call. The body counts as memory while it arrives, and the reading ends with the
 * call.
 */
export class BodyReader implements Attachment, Timed {
  readonly isStream = false;
  readonly sent = false;
  /** Resolves when the whole body has arrived. */
  readonly read: Promise<void>;
  /** When the call is next admitted anew. */
  deadline: number;
  place = -1;
  /** The names of the arguments, if the body gave them by name. */
  names: readonly string[] | undefined;
  readonly #givesUpAt: number;
  #chunks: Buffer[] = [];
  #length = 0;
  #resolve!: () => void;
  #reject!: (error: unknown) => void;

  /** `weigh` sets the memory that the call's arguments take, and throws if there is no room. */
  constructor(
    private readonly request: IncomingMessage,
    private readonly call: IncomingCall,
    private readonly weigh: (weight: number) => void,
  ) {
    const { clock, deadlines } = call.gate.runtime;
    const elapsed = clock.elapsed();
    this.#checkLength(Number(request.headers['content-length'] ?? 0));
    this.read = new Promise((resolve, reject) => ([this.#resolve, this.#reject] = [resolve, reject]));
    this.deadline = elapsed + REVIEW_INTERVAL_MS;
    this.#givesUpAt = elapsed + BODY_TIMEOUT_MS;
    deadlines.add(this);
    call.adopt(this);
    request.on('data', this.#take).on('end', this.#finish);
  }

  /** Gives the arguments, once. Throws if they are malformed, or if there is no room for them. */
  decode(): unknown[] {
    const { values } = this.call;
    const chunks = this.#chunks.splice(0);
    const body = chunks.length === 1 ? chunks[0]! : Buffer.concat(chunks);
    const { weight, mayHoldForms } = weighJson(body, values.limits.maxDepth);
    this.weigh(weight);
    const params = this.call.method.signature?.params;
    const json = parseBody(body, params);
    if (!Array.isArray(json)) this.names = params;
    const args = Array.isArray(json) ? json : argumentsNamed(json, params!);
    return mayHoldForms ? readForms(args, values) : args;
  }

  expire(): void {
    const { clock, deadlines } = this.call.gate.runtime;
    const problem = this.call.problem();
    if (problem) return this.call.lapsed(problem);
    if (clock.elapsed() >= this.#givesUpAt) return this.abort(TOO_SLOW);
    this.deadline = clock.elapsed() + REVIEW_INTERVAL_MS;
    deadlines.add(this);
  }

  abort(why: Refusal): void {
    this.#fail(errorOf(why));
  }

  readonly #take = (chunk: Buffer): void => {
    try {
      this.#length += chunk.length;
      this.#checkLength(this.#length);
      this.weigh(this.#length + CHUNK_WEIGHT * this.#chunks.length);
      this.#chunks.push(chunk);
    } catch (error) {
      this.#fail(error);
    }
  };

  readonly #finish = (): void => {
    this.#stop();
    this.#resolve();
  };

  #checkLength(length: number): void {
    const { maxMessageBytes } = this.call.gate.runtime.limits;
    if (length > maxMessageBytes) throw tooLarge('the body', maxMessageBytes);
  }

  #fail(error: unknown): void {
    this.#chunks = [];
    this.#stop();
    this.#reject(error);
  }

  #stop(): void {
    this.request.off('data', this.#take).off('end', this.#finish);
    this.call.gate.runtime.deadlines.remove(this);
    this.call.forget(this);
  }
}
