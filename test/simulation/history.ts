// What was asked, what ran and what came back, as seen by someone who sees every host.
import type { Host, Loop } from './machine/loop.js';

/** What a call is to do. The call carries only its id, and the method looks the rest up. */
export interface Script {
  readonly method: string;
  readonly timeoutMs: number;
  /** How long the method takes, or each item of its stream. */
  readonly workMs: number;
  readonly throws?: boolean;
  readonly cancelAfterMs?: number;
  readonly items?: number;
}

export interface Call extends Script {
  readonly id: number;
  /** As whom the call was made. */
  readonly principal: string;
  /** The gateway's run that made this call for its caller. */
  readonly onBehalfOf?: Run;
  readonly host: Host;
  readonly startedAt: number;
  readonly runs: Run[];
  /** When the answer or the failure came. A stream goes on after its answer. */
  answeredAt?: number;
  ending?: Ending;
}

/** One execution of a method. */
export interface Run {
  readonly host: Host;
  readonly startedAt: number;
  /** When the certificate of its connection expires, in milliseconds since the epoch. */
  readonly certifiedUntil: number;
  /** The host at the other end of its connection. */
  readonly peer: Host;
  endedAt?: number;
}

/** What a method gives back or throws. It says which run made it, and for whom. */
export interface Receipt {
  readonly id: number;
  readonly run: number;
  readonly principal: string;
}

export interface Failure {
  readonly code: string;
  readonly reason?: string;
  readonly outcome: string;
  readonly message: string;
}

export type Ending = { readonly receipt: Receipt; readonly thrown?: true } | { readonly failure: Failure };

export class History {
  readonly calls: Call[] = [];
  readonly violations: string[] = [];
  /** How often each kind of thing happened, so that a test can tell that the seeds reach it. */
  readonly tally = new Map<string, number>();
  /** The names whose access a fault has touched. No other caller may be refused. */
  readonly troubled = new Set<string>();

  constructor(private readonly loop: Loop) {}

  begin(script: Script, principal: string, more: Partial<Call> = {}): Call {
    const host = this.loop.current;
    const call = { ...script, ...more, id: this.calls.length, principal, host, startedAt: host.time, runs: [] };
    this.calls.push(call);
    this.loop.note(`call ${call.id} as ${principal} ${JSON.stringify(script)}`);
    return call;
  }

  end(call: Call, ending: Ending): void {
    call.ending = ending;
    call.answeredAt ??= call.host.time;
    this.loop.note(`call ${call.id} ends ${JSON.stringify(ending)}`);
    if ('receipt' in ending) return this.count(`${call.method} ${ending.thrown ? 'threw' : 'answered'}`);
    const { code, reason, outcome } = ending.failure;
    for (const kind of [outcome, reason ?? code]) this.count(kind);
  }

  count(kind: string): void {
    this.tally.set(kind, (this.tally.get(kind) ?? 0) + 1);
  }

  /** Notes that an invariant does not hold. The simulation goes on, so that the trace shows what followed. */
  check(holds: unknown, invariant: string, detail: string): void {
    if (holds) return;
    this.violations.push(`${invariant}: ${detail}`);
    this.loop.note(`VIOLATED ${invariant}: ${detail}`);
  }
}
