import type { Login } from '../access/login.js';
import type { RemoteError } from '../errors.js';
import type { Contract } from '../exports/contract.js';
import type { Inherited } from '../exports/inherited.js';
import type { Refusal } from '../wire/failure.js';
import type { ValueSettings } from '../wire/values/settings.js';
import type { RequestKey } from './answer-keeper.js';
import type { CallObserver } from './observer.js';
import type { Report } from './thrown.js';

/** A stream or reference that travelled with a call. */
export interface Attachment {
  readonly isStream: boolean;
  /** Whether this end sent the attachment. */
  readonly sent: boolean;
  /** Ends the attachment now, and tells the peer. */
  abort(why: Refusal): void;
  /** Only for a stream that this end sends: tells the peer that the stream is complete, or how it failed. */
  end?(failed: Report | undefined): void;
}

/** Hears how the streams of a result end, on behalf of an `around`. */
export interface StreamEnds {
  /** A source has given its last item, or has thrown. Returns whether the stream's end must wait. */
  holdsEnd(failure: { readonly thrown: unknown } | undefined): boolean;
  /** A stream was stopped before its source had finished. */
  streamCut(error: RemoteError): void;
}

/** The admitted caller on whom a call depends, as do the call's streams and callbacks. */
export interface CallerStanding {
  /** What the other end of the connection has proved. */
  readonly peerPrincipals: readonly string[];
  /** Says why the caller would be refused now, if there is a reason. */
  problem(): Refusal | undefined;
}

/** A call as its streams and references see it, at either end. */
export interface Call {
  /** Whether this end serves the call. */
  readonly isIncoming: boolean;
  readonly inherited: Inherited;
  readonly standing: CallerStanding;
  readonly values: ValueSettings;
  /** At the caller: the contract of the objects in the result. */
  readonly returns?: Contract | undefined;
  readonly observer: CallObserver | undefined;
  readonly unitOfWork?: StreamEnds | undefined;
  adopt(attachment: Attachment): void;
  /** The attachment has ended. */
  forget(attachment: Attachment): void;
  /** At the caller: adds what was called to the error that ends one of the result's streams. */
  nameIn?(error: Error): void;
  /** Ends the call because its caller would no longer be admitted. */
  lapsed?(why: Refusal): void;
  /** The peer has stopped a stream that this end was sending. */
  streamStopped?(): void;
  /** The first item of this source is about to be read. */
  reading?(source: object): void;
  /** Whether this source is an unread argument, which the call may yet send again. */
  keeps?(source: object): boolean;
  /** Runs the application's code in the call's async context. */
  run<T>(task: () => T): T;
}

/** All that is read of a call before it is admitted. */
export interface CallRequest {
  readonly id: number;
  readonly login: Login | undefined;
  readonly object: string;
  readonly method: string;
  /** The deadline is on the clock's `elapsed` scale. */
  readonly deadline: number;
  readonly metadata: Readonly<Record<string, string>> | undefined;
  /** Whether an earlier sending of the call may have run. */
  readonly isRepeat: boolean;
  readonly onceKey?: RequestKey | undefined;
  /** Whether the caller reopens the result's stream after a cut. */
  readonly resumes?: boolean;
}

/** A result in its carrier's form. */
export interface EncodedResult {
  /** The streams and references in the result. */
  readonly attachments: readonly object[] | undefined;
}

/** A call's place in a scheduler's queue, or the slots that it runs in. */
export interface Scheduled {
  readonly isWaiting: boolean;
  leave(): void;
}
