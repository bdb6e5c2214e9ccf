// A program of 0.2 may stand in for `currentCall` with a call that it has built, which has no `draining`.
import type { currentCall, CurrentCall } from 'securecall';

declare const built: Omit<CurrentCall, 'draining'>;
export const standIn: typeof currentCall = () => built;
