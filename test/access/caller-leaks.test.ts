import { byReference, currentCall } from 'securecall';
import { describe, expect, it } from 'vitest';
import { recordingLogger } from '../support/logs.js';
import { Kind, message, rawClient } from '../support/raw-peer.js';
import {
  connect,
  failureOf,
  gate,
  id,
  identityOf,
  issuer,
  mirror,
  startClient,
  startServer,
} from '../support/world.js';

function callerNow() {
  try {
    return currentCall().caller.principals.find((name) => name.startsWith('spiffe:'));
  } catch {
    return 'nobody';
  }
}

it('shows no listener, predicate or hook the call of whoever revoked its caller', async () => {
  const seen = { abort: [], allow: [], audit: [], release: [] };
  const note = (where) => () => (seen[where].push(callerNow()), true);
  const server = await startServer({ audit: note('audit') });
  const impl = {
    async wait(callback) {
      currentCall().signal.addEventListener('abort', note('abort'));
      await callback(byReference(() => undefined, { onRelease: note('release') }));
    },
    ban: () => server.revoke({ principal: id('alice') }),
  };
  const ref = server.exportObject(impl, { methods: { wait: { allow: note('allow') }, ban: {} } });
  const stuck = gate();
  const waitAs = async (name) => failureOf((await startClient(name)).stub(ref).wait(() => stuck.opened));
  void waitAs('carol');
  const refused = waitAs('alice');
  await expect.poll(() => server.stats().references).toBe(4);
  await (await startClient('bob')).stub(ref).ban();
  expect((await refused).reason).toBe('principal-revoked');
  expect(seen.abort).toEqual([id('alice')]);
  expect(seen.release).toEqual(['nobody']);
  expect(new Set([...seen.allow, ...seen.audit])).toEqual(new Set(['nobody']));
});

describe('a login that is refused', () => {
  const forged = async () => `${(await issuer.token('carol')).slice(0, -8)}AAAAAAAA`;

  it('is counted and audited even if it is logged out at once', async () => {
    const events = [];
    const peer = await rawClient(
      await startServer({ limits: { maxFailedLogins: 3 }, audit: (event) => events.push(event) }),
    );
    const token = await forged();
    for (let login = 2; login <= 4; login++) {
      peer.sendFrame(Buffer.concat([message(Kind.LOGIN, login, [{ token }]), message(Kind.LOGOUT, login)]));
      await expect.poll(() => events.length).toBeGreaterThanOrEqual(login - 1);
    }
    expect((await peer.closed).why.reason).toBe('max-failed-logins');
  });

  it('is audited even if the peer hangs up at once', async () => {
    const events = [];
    const peer = await rawClient(await startServer({ audit: (event) => events.push(event) }));
    const goodbye = message(Kind.CLOSE, 0, [{ code: 'CANCELLED', message: 'bye' }]);
    peer.sendFrame(Buffer.concat([message(Kind.LOGIN, 2, [{ token: await forged() }]), goodbye]));
    await expect.poll(() => events.map(({ code }) => code)).toEqual(['UNAUTHENTICATED']);
  });
});

describe('a client that goes on under another credential', () => {
  it.each([
    [['alice', 'bob'], id('bob')],
    [['alice'], 'anonymous'],
  ])('warns once when the first of %j is revoked', async (names, next) => {
    const { logger, warnings } = recordingLogger();
    const identity = await Promise.all(names.map(identityOf));
    const { stub, server } = await connect(mirror(), { exported: { allow: 'anyone' }, client: { identity, logger } });
    expect((await stub.whoami()).name).toBe(id('alice'));
    expect(warnings).toEqual([]);
    server.revoke({ principal: id('alice') });
    for (let i = 0; i < 3; i++) expect((await stub.whoami()).name).toBe(next);
    expect(warnings).toMatchObject([{ refused: id('alice'), next, reason: 'principal-revoked' }]);
  });

  it('warns when its token is refused', async () => {
    const { logger, warnings } = recordingLogger();
    const { ref, server } = await connect(mirror(), { exported: { allow: 'anyone' } });
    const stub = (await startClient(undefined, { token: await issuer.token('carol'), logger })).stub(ref);
    server.revoke({ principal: (await stub.whoami()).name });
    expect((await stub.whoami()).name).toBe('anonymous');
    expect(warnings).toMatchObject([{ next: 'anonymous', reason: 'principal-revoked' }]);
  });
});
