import {
  ClientAuthentication,
  ClientMaxPrincipal,
  ClientMaxPrincipalType,
  ClientMinPrincipal,
  ClientMinPrincipalType,
  Confidentiality,
  Delegation,
  RemoteRef,
  withConstraints,
} from 'securecall';
import { describe, expect, it } from 'vitest';
import { Flag, Kind, rawClient, verbatim } from '../support/raw-peer.js';
import { failureOf, id, issuer, mirror, startClient, startServer } from '../support/world.js';

async function serve(method, options) {
  const refusals = [];
  const server = await startServer({ audit: (event) => refusals.push(event), ...options });
  const impl = mirror();
  return { server, impl, refusals, ref: server.exportObject(impl, { methods: { whoami: method } }) };
}

const withHints = (ref, hints) => RemoteRef.fromJSON({ ...ref.toJSON(), methods: { whoami: hints } });

describe('a client that ignores the hints', () => {
  it.each([
    [{}, undefined, 'UNAUTHENTICATED'],
    [{ allow: [id('bob')] }, 'alice', 'ACCESS_DENIED'],
    [{ allow: () => 'yes' }, 'alice', 'ACCESS_DENIED'],
    [{ allow: 'anyone', require: [ClientAuthentication.NO] }, 'alice', 'UNSUPPORTED_CONSTRAINT'],
    [{ require: [Delegation.YES] }, 'alice', 'UNSUPPORTED_CONSTRAINT'],
    [{ require: [new ClientMinPrincipal([id('bob')])] }, 'alice', 'UNSUPPORTED_CONSTRAINT'],
    [{ require: [new ClientMaxPrincipal([id('alice')])] }, 'alice', 'UNSUPPORTED_CONSTRAINT'],
    [{ require: [new ClientMinPrincipalType(['jwt'])] }, 'alice', 'UNSUPPORTED_CONSTRAINT'],
    [{ require: [new ClientMaxPrincipalType(['jwt'])] }, 'alice', 'UNSUPPORTED_CONSTRAINT'],
  ])('does not reach a method with %j as %s', async (method, identity, code) => {
    const { server, ref, impl } = await serve(method);
    const peer = await rawClient(server, { identity });
    for (let i = 0; i < 2; i++)
      expect((await peer.call(ref, 'whoami')).error).toMatchObject({ code, outcome: 'not-run' });
    expect(impl.calls).toEqual([]);
  });

  it('does not reach a method that requires encryption over the plain endpoint', async () => {
    const method = { allow: 'anyone', require: [Confidentiality.YES] };
    const { server, ref, impl } = await serve(method, { endpoints: [{ tls: false }, {}] });
    expect((await (await rawClient(server)).call(ref, 'whoami')).error.code).toBe('UNSUPPORTED_CONSTRAINT');
    expect(impl.calls).toEqual([]);
  });

  it('gains nothing at one method from being admitted to another', async () => {
    const server = await startServer();
    const methods = { open: {}, closed: { allow: [id('bob')] } };
    const ref = server.exportObject({ open: () => 1, closed: () => 2 }, { methods });
    const peer = await rawClient(server, { identity: 'alice' });
    expect(await peer.call(ref, 'open')).toEqual({ result: 1 });
    expect((await peer.call(ref, 'closed')).error.code).toBe('ACCESS_DENIED');
  });

  it("cannot cite another connection's login, a refused one, or one that has ended", async () => {
    const { server, ref, impl } = await serve({});
    const [owner, thief] = [await rawClient(server), await rawClient(server)];
    const { login } = await owner.login({ token: await issuer.token('alice') });
    const codeFor = async (peer, cited) => (await peer.call(ref, 'whoami', [], { login: cited })).error?.code;
    for (const cited of [1, login, -1, 0.5]) expect(await codeFor(thief, cited)).toBe('UNAUTHENTICATED');
    const refused = await thief.login({ token: await issuer.token('alice', { audience: 'another' }) });
    expect(await codeFor(thief, refused.login)).toBe('UNAUTHENTICATED');
    expect(impl.calls).toEqual([]);
    expect(await codeFor(owner, login)).toBeUndefined();
    owner.send(Kind.LOGOUT, login);
    expect(await codeFor(owner, login)).toBe('UNAUTHENTICATED');
  });

  it('has the arguments of a refused call left undecoded', async () => {
    const { server, ref } = await serve({ allow: [id('alice')] });
    const codeFor = async (identity) => {
      const peer = await rawClient(server, { identity });
      return (await peer.call(ref, 'whoami', verbatim([0x91, 0xc1]))).error.code;
    };
    expect([await codeFor('bob'), await codeFor('alice')]).toEqual(['ACCESS_DENIED', 'PROTOCOL_ERROR']);
  });

  it('cannot have a method repeated that is not idempotent', async () => {
    const { server, ref, impl } = await serve({});
    const peer = await rawClient(server, { identity: 'alice' });
    expect((await peer.call(ref, 'whoami', [], { flags: Flag.REPEAT })).error.reason).toBe('not-idempotent');
    expect(impl.calls).toEqual([]);
  });
});

describe('stale hints', () => {
  const BY_TOKEN = { require: [new ClientMaxPrincipalType(['jwt'])] };

  it('are replaced with the refusal, and the client negotiates once more', async () => {
    const { ref, impl, refusals } = await serve(BY_TOKEN);
    const stub = (await startClient('alice', { token: await issuer.token('alice') })).stub(withHints(ref, {}));
    for (let i = 0; i < 3; i++) expect((await stub.whoami()).name).toBe(issuer.principal('alice'));
    expect([impl.calls.length, refusals.length]).toEqual([3, 1]);
  });

  it("give the real reason when the client cannot meet the server's current ones", async () => {
    const { ref, impl } = await serve(BY_TOKEN);
    const error = await failureOf((await startClient('alice')).stub(withHints(ref, {})).whoami());
    expect(error).toMatchObject({ code: 'UNSUPPORTED_CONSTRAINT', outcome: 'not-run' });
    expect(error.message).toContain('ClientMaxPrincipalType');
    expect(impl.calls).toEqual([]);
  });

  it('cannot talk a client out of staying anonymous', async () => {
    const { ref, refusals } = await serve({});
    const stub = (await startClient('alice')).stub(withHints(ref, {}));
    const error = await failureOf(withConstraints(stub, { require: [ClientAuthentication.NO] }).whoami());
    expect(error.code).toBe('UNSUPPORTED_CONSTRAINT');
    expect(refusals.map(({ principals }) => principals)).toEqual([[]]);
  });
});
