import { once } from 'node:events';
import { createServer } from 'node:http';
import { createServer as createTlsServer } from 'node:https';
import { inspect } from 'node:util';
import { RemoteError } from 'securecall';
import { expect, onTestFinished } from 'vitest';
import { TokenVerifier } from '../../../src/credentials/tokens/verifier.js';
import { systemClock } from '../../../src/support/clock.js';
import { silentLogger } from '../../../src/support/logger.js';

/** A clock that moves only when told to. */
export function manualClock(start = Math.floor(Date.now() / 1000) * 1000) {
  let elapsed = 0;
  const timers = new Set();
  return {
    now: () => start + elapsed,
    elapsed: () => elapsed,
    after(delayMs, task) {
      const timer = { at: elapsed + delayMs, task };
      timers.add(timer);
      return () => void timers.delete(timer);
    },
    advance(ms) {
      elapsed += ms;
      for (const timer of [...timers]) if (timer.at <= elapsed && timers.delete(timer)) timer.task();
    },
    /** How far off each timer is. */
    pending: () => [...timers].map(({ at }) => at - elapsed),
  };
}

export function verifierFor(issuers, { clock = systemClock, logger = silentLogger } = {}) {
  const verifier = new TokenVerifier([issuers].flat(), { clock, logger });
  onTestFinished(() => verifier.close());
  return { verifier, verify: (token, thumbprint = undefined) => verifier.verify(token, { thumbprint }) };
}

/** The RemoteError that a promise rejects with, checked to show none of `secrets` however it is printed. */
export async function failure(promise, ...secrets) {
  const error = await promise.then(
    () => 'it succeeded',
    (thrown) => thrown,
  );
  expect(error).toBeInstanceOf(RemoteError);
  for (const secret of secrets) expect(inspect(error, { depth: null, showHidden: true })).not.toContain(secret);
  return error;
}

/** An HTTP server on loopback whose `answer` can be replaced. What it returns, if anything, is sent as JSON. */
export async function httpServer(answer, identity = undefined) {
  const site = { answer, requests: [], url: '' };
  const tls = identity && { cert: identity.current.certPem, key: identity.current.keyPem };
  const server = tls ? createTlsServer(tls) : createServer();
  server.on('request', async (request, response) => {
    let body = '';
    for await (const chunk of request) body += chunk;
    const seen = { path: request.url, headers: request.headers, form: Object.fromEntries(new URLSearchParams(body)) };
    site.requests.push(seen);
    const json = await site.answer(seen, response);
    if (json !== undefined) response.end(JSON.stringify(json));
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void server.close().closeAllConnections());
  site.url = `${tls ? 'https' : 'http'}://127.0.0.1:${server.address().port}`;
  return site;
}

export const base64url = (value) => Buffer.from(JSON.stringify(value)).toString('base64url');
