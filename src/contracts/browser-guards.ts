// In a browser, .ci/bundle.mjs puts this file in the place of zod-guard.ts and dropped-streams.ts. Those files keep an
// unhandled error from ending a process, and no such error ends a page.
import type * as droppedStreams from './dropped-streams.js';
import type * as zodGuard from './zod-guard.js';

export const guardedSchema: typeof zodGuard.guardedSchema = (schema) => schema;

export const holdErrorsInDropped: typeof droppedStreams.holdErrorsInDropped = () => true;
