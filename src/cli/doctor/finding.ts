import { wrap } from '../../support/text.js';
import { moment } from '../output.js';

export const STEPS = [
  'address',
  'TLS',
  'chain',
  'host name',
  'protocol',
  'clock',
  'client certificate',
  'token',
] as const;

/** What one step found. */
export interface Result {
  readonly step: (typeof STEPS)[number] | 'name' | 'service';
  readonly status: 'ok' | 'warning' | 'failed' | 'skipped';
  readonly detail: string;
  readonly remedy?: string;
  /** Only a failed step has an exit code. */
  readonly exitCode?: number;
}

export interface Finding extends Result {
  readonly endpoint: string;
}

type DoctorStep = Result['step'];

export const ok = (step: DoctorStep, detail: string): Result => ({ step, status: 'ok', detail });
export const skipped = (step: DoctorStep, detail: string): Result => ({ step, status: 'skipped', detail });

export function failed(step: DoctorStep, exitCode: number, detail: string, remedy: string): Result {
  return { step, status: 'failed', detail, remedy, exitCode };
}

const EXPIRY_WARNING_MS = 7 * 86_400_000;

/** Gives the result for an accepted certificate, with a warning if the certificate expires soon. */
export function validUntil(step: DoctorStep, detail: string, notAfter: number): Result {
  const result = ok(step, `${detail}; valid until ${moment(notAfter)}`);
  if (notAfter - Date.now() > EXPIRY_WARNING_MS) return result;
  return { ...result, status: 'warning', remedy: 'It expires within a week: see that it is renewed.' };
}

export function linesOf({ step, status, detail, remedy }: Result): string[] {
  const heading = `  ${(status === 'failed' ? 'FAILED' : status).padEnd(9)}${step.padEnd(20)}`;
  return [...wrap(heading, detail), ...(remedy ? wrap('to fix: '.padStart(heading.length), remedy) : [])];
}
