// A clock that was ahead for a while, and has been put right.
import { expect, it } from 'vitest';
import { bearer, httpCaller, serveHttp } from '../http/caller.js';
import { fakeClock } from '../../support/fake-clock.js';
import { id, issuer, mirror } from '../../support/world.js';

const HOUR = 3_600_000;

async function scene() {
  const steady = fakeClock();
  const error = { ms: 0 };
  const clock = { ...steady, now: () => steady.now() + error.ms };
  return { error, now: steady.now(), ...(await serveHttp(mirror(), {}, { clock })) };
}

it('takes certificates and tokens again at once', async () => {
  const { error, server, post } = await scene();
  const [anonymous, token] = [await httpCaller(server), bearer(await issuer.token('bob'))];
  const statuses = async () => [(await post('S/whoami')).status, (await anonymous('S/whoami', [], token)).status];
  expect(await statuses()).toEqual([200, 200]);
  error.ms = 100_000 * HOUR;
  expect(await statuses()).toEqual([401, 401]);
  error.ms = 0;
  expect(await statuses()).toEqual([200, 200]);
});

it('holds to a revocation that seemed to have run out', async () => {
  const { error, now, server, post } = await scene();
  error.ms = 2 * HOUR;
  server.revoke({ principal: id('alice'), until: now + HOUR });
  expect((await post('S/whoami')).status).toBe(200);
  error.ms = 0;
  expect((await post('S/whoami')).body.reason).toBe('principal-revoked');
});
