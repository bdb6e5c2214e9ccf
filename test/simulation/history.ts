// What was asked, what ran and what came back, as seen by someone who sees every host.
import type { Host, Loop } from './machine/loop.js';
import type { Release } from './application/release.js';

/** What a call is to do. The call carries only its id, and the method looks the rest up. */
export interface Script {
  readonly method: string;
  readonly timeoutMs: number;
  /** How long the method takes, or each item of its stream. */
  readonly workMs: number;
  /** How long the method first keeps the processor busy. */
  readonly computeMs?: number;
  /** Whether the call may fail although the seed makes no random faults. */
  readonly mayFail?: boolean;
  readonly waitForReady?: boolean;
  /** Whether the gateway's call is to outlast the call that it serves. */
  readonly detached?: boolean;
  /** An idempotency key, which other calls and other callers use too, and the argument that goes with it. */
  readonly keyed?: { readonly key: string; readonly argument: number };
  /** Whether the method looks at its signal. The server then watches the call more closely. */
  readonly listens?: boolean;
  readonly throws?: boolean;
  readonly cancelAfterMs?: number;
  readonly items?: number;
  /** Whether the `around` of `book` or `statement` fails after the method has returned. */
  readonly commitFails?: boolean;
}

/** Who makes a call. */
export interface Origin {
  /** As whom the call is made. */
  readonly principal: string;
  /** As whom it may go instead, if its first credential is refused. */
  readonly fallback?: string;
  /** The certificate through which its token comes. */
  readonly via?: string;
  /** Whether its token comes from a function that other users' stubs have too. */
  readonly sharesSource?: boolean;
  /** The gateway's run that makes this call for its caller. */
  readonly onBehalfOf?: Run;
  /** Why the call must never run. */
  readonly doomed?: string;
  /** Absent for a plain HTTP request. */
  readonly release?: Release;
}

export interface Call extends Script, Origin {
  readonly id: number;
  readonly host: Host;
  readonly startedAt: number;
  readonly runs: Run[];
  /** When the answer or the failure came. A stream goes on after its answer. */
  answeredAt?: number;
  isStreaming?: boolean;
  endedAt?: number;
  /** The latest refusal of it that a replica audited. */
  refusal?: { readonly host: Host; readonly at: number; readonly code: string; readonly reason: string };
  ending?: Ending;
}

/** One execution of a method. */
export interface Run {
  readonly call: Call;
  readonly principal: string;
  readonly host: Host;
  readonly startedAt: number;
  /** When the certificate of its connection expires, in milliseconds since the epoch. */
  readonly certifiedUntil: number;
  /** The same for that certificate or its token, whichever is sooner. */
  readonly expiresAt: number;
  /** When its caller stops waiting, by the clock of the simulation. */
  readonly deadline: number;
  /** The host at the other end of its connection. */
  readonly peer: Host;
  readonly isOld: boolean;
  /** When its process started, and when that was told to close. */
  readonly life: { readonly startedAt: number; readonly closedAt: number };
  /** Whether it has no effect unless it commits. */
  inTransaction?: boolean;
  /** When its unit of work committed. */
  committedAt?: number;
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

export interface Answer {
  readonly receipt: Receipt;
  readonly thrown?: true;
}

export type Ending = Answer | { readonly failure: Failure };

export class History {
  readonly calls: Call[] = [];
  readonly violations: string[] = [];
  /** How often each kind of thing happened, so that a test can tell that the seeds reach it. */
  readonly tally = new Map<string, number>();
  /** The names whose access a fault has touched. No other caller may be refused. */
  readonly troubled = new Set<string>();

  constructor(private readonly loop: Loop) {}

  begin(script: Script, origin: Origin): Call {
    const host = this.loop.current;
    const call = { ...script, ...origin, id: this.calls.length, host, startedAt: host.time, runs: [] };
    this.calls.push(call);
    this.loop.note(`call ${call.id} as ${origin.principal} ${JSON.stringify({ ...script, doomed: origin.doomed })}`);
    return call;
  }

  end(call: Call, ending: Ending): void {
    call.ending = ending;
    call.endedAt = call.host.time;
    call.answeredAt ??= call.host.time;
    this.loop.note(`call ${call.id} ends ${JSON.stringify(ending)}`);
    if ('receipt' in ending) return this.count(`${call.method} ${ending.thrown ? 'threw' : 'answered'}`);
    const { code, reason, outcome } = ending.failure;
    for (const kind of [outcome, reason ?? code]) this.count(kind);
  }

  countIf(kind: string, happened: unknown): void {
    if (happened) this.count(kind);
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
