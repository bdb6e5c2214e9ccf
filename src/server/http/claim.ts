// This file shares an HTTP server's requests with the application that owns the server.
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import { shared } from '../../support/copies.js';

/** Returns whether the request was taken. With `expectsContinue`, the caller has not yet been asked for the body. */
type Claimant = (request: IncomingMessage, response: ServerResponse, expectsContinue: boolean) => boolean;
type EmitRequest = (event: string, ...args: unknown[]) => boolean;

interface RequestClaims {
  readonly claimants: Set<Claimant>;
  /** Unless something listens for `checkContinue`, Node asks every caller for the body. */
  readonly listener: (request: IncomingMessage, response: ServerResponse) => void;
}

// Two copies of the package would each take the other's listener for the application's.
const claimsOf = shared('requestClaims', () => new WeakMap<Server, RequestClaims>());

/**
 * Offers each request to `claimant` before the server's listeners, which would all answer. Returns what ends the claim.
 */
export function claimRequests(server: Server, claimant: Claimant): () => void {
  const { claimants, listener } = claimsOf.get(server) ?? intercept(server);
  if (claimants.size === 0) server.on('checkContinue', listener);
  claimants.add(claimant);
  return () => {
    claimants.delete(claimant);
    if (claimants.size === 0) server.off('checkContinue', listener);
  };
}

function intercept(server: Server): RequestClaims {
  const claimants = new Set<Claimant>();
  const emit = server.emit.bind(server) as EmitRequest;
  (server as { emit: EmitRequest }).emit = (event, ...args) => {
    if (event !== 'request' && event !== 'checkContinue') return emit(event, ...args);
    const [request, response] = args as Parameters<Claimant>;
    for (const claimant of claimants) {
      if (request.httpVersionMajor === 1 && claimant(request, response, event === 'checkContinue')) return true;
    }
    return emit(event, ...args);
  };
  // The listener does what Node would have done with the application's request if nothing listened for `checkContinue`.
  const listener: RequestClaims['listener'] = (request, response) => {
    if (server.listenerCount('checkContinue') > 1) return;
    response.writeContinue();
    server.emit('request', request, response);
  };
  const claims = { claimants, listener };
  claimsOf.set(server, claims);
  return claims;
}
