// What a search must have met, or else it would prove less than it seems to. `History.count` keeps the tally.
import { METHODS } from './application/contracts.js';
import { STEPS, TROUBLES } from './application/database.js';
import { SICKNESSES } from './load.js';
import { FAULTS } from './themes.js';

/** Even a few seeds meet these. */
export const COMMON = [
  ...['pay answered', 'relay answered', 'events answered', 'settle answered', 'not-run', 'unknown'],
  ...['waited in the queue', 'login shared', 'connection shared', 'request id passed on', 'ran in a unit of work'],
];

const ROUTING = ['heartbeat-timeout', 'shutting-down', 'max-calls', 'audit-failed', 'failed over', 'waited for ready'];
const ACCESS = [
  ...['certificate-expired', 'certificate-revoked', 'token-expired', 'token-revoked', 'principal-revoked'],
  'denied',
];
const OVERLOAD = [
  ...['overloaded', 'every slot taken', 'refused on leaving the queue', 'cancelled in the queue', 'flood'],
  'waited under maxQueueMs',
];
const USERS = [
  ...['token-via', 'token-signature', 'token-source', 'requirement-unmet', 'token-audience'],
  ...['ran with via', 'ran with a shared token source', 'commit failed', 'stream committed'],
  ...['detached call outlived its caller', 'call ended with its caller', 'callback got no request id'],
];
const RESUME = ['resumed', 'resumed on another replica', 'resumed after a deploy', 'resumed after an expiry'];
const ONCE = [
  ...['answer replayed', 'run anew', 'key-reused', 'key-expired', 'answer-lost', 'other-store'],
  ...[
    'repeat found the answer',
    'repeat waited',
    'first sending came after its repeat',
    'claim found its record expired',
  ],
  ...['once method ran on release 0.2', 'once method called by release 0.2'],
  ...STEPS.flatMap((step) => TROUBLES.map((trouble) => `${step} ${trouble}`)),
  'now fails',
];

export const ALL = [
  ...COMMON,
  ...METHODS.map((method) => `${method} answered`),
  ...['pay threw', 'ran', ...FAULTS, ...SICKNESSES],
  ...[ROUTING, ACCESS, OVERLOAD, USERS, RESUME, ONCE].flat(),
];
