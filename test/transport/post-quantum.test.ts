import { once } from 'node:events';
import { createServer as createHttpsServer } from 'node:https';
import { connect as connectTls } from 'node:tls';
import { byReference, callContext, createRegistry, PostQuantum, RemoteRef, withConstraints } from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { CA, securecall } from '../cli/command.js';
import { bearer, httpCaller, serveHttp } from '../server/http/caller.js';
import { credentialFolder } from '../credentials/files/files.js';
import { fakeClock } from '../support/fake-clock.js';
import { HAS_HYBRID_GROUP } from '../support/programs.js';
import { Kind, rawClient, rawServer } from '../support/raw-peer.js';
import { connect, failureOf, id, issuer, mirror, pki, startClient, startServer } from '../support/world.js';

const [REQUIRED, PREFERRED] = [{ require: [PostQuantum.YES] }, { prefer: [PostQuantum.YES] }];
const CLASSICAL = { ecdhCurve: 'X25519:P-256' };
const RSA = HAS_HYBRID_GROUP && (await pki.issue('server', { keyType: 'rsa' }));
const whoami = (server, rules = {}) => server.exportObject(mirror(), { ...rules, methods: { whoami: {} } });
const stubOf = async (ref, options = {}) => (await startClient('alice', options)).stub(ref);
const explained = async (stub) => (await callContext(stub, 'whoami')).explain().replace(/\s+/g, ' ');

/** A server with these TLS settings, and how each of its handshakes ended. */
async function startWith(tls) {
  const asking = { ca: pki.caPem, requestCert: true, rejectUnauthorized: false };
  const https = createHttpsServer({ ...(await pki.issue('server')), ...asking, ...tls });
  const handshakes = [];
  https.on('secureConnection', () => handshakes.push('done')).on('tlsClientError', () => handshakes.push('failed'));
  await once(https.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void https.close());
  return { server: await startServer({ server: https }), handshakes };
}

async function handshake({ port }, options) {
  const socket = connectTls({ host: '127.0.0.1', port, ca: pki.caPem, ...options });
  const outcome = await once(socket, 'secureConnect').then(
    () => 'done',
    () => 'failed',
  );
  socket.destroy();
  return outcome;
}

async function doctorOnTls({ port }) {
  const { stdout } = await securecall('doctor', `//127.0.0.1:${port}`, CA, '--json');
  return JSON.parse(stdout).steps.find(({ step }) => step === 'TLS');
}

describe('on every runtime', () => {
  it('a call that does not ask for PostQuantum has no attempt more for it', async () => {
    const stub = await stubOf(whoami(await startServer()));
    expect(await explained(stub)).not.toMatch(/quantum|handshake/i);
    expect((await callContext(stub, 'whoami')).attempts).toHaveLength(1);
    expect((await withConstraints(stub, { require: [PostQuantum.NO] }).whoami()).name).toBe(id('alice'));
  });

  it('a client refuses a call to a callback that requires it, on an ordinary connection', async () => {
    const raw = await rawServer();
    const callback = byReference({ run: () => 'ran' }, { ...REQUIRED, methods: { run: {} } });
    void failureOf((await startClient()).stub(RemoteRef.fromJSON(raw.reference())).ask(callback));
    const peer = await raw.accept();
    const [, [[, loan]]] = (await peer.next(Kind.CALL)).values;
    expect((await peer.call(loan, 'run')).error.reason).toBe('requirement-unmet');
  });

  it('a server cannot require it without an endpoint that insists on it', async () => {
    const server = await startServer();
    expect(() => whoami(server, REQUIRED)).toThrow('needs an endpoint with postQuantum: true');
  });

  it.each([[{ tls: false }], [{ server: createHttpsServer() }]])(
    'an endpoint must own its TLS (%#)',
    async (options) => {
      expect((await failureOf(startServer({ ...options, postQuantum: true }))).message).toContain('a port of its own');
    },
  );

  it("a server's preference keeps its place through JSON and a registry, and a later one is skipped", async () => {
    const server = await startServer();
    const prefer = ['Integrity.YES', 'PostQuantum.YES', 'Delegation.NO'];
    const json = whoami(server, { prefer }).toJSON();
    expect(json.methods.whoami).toMatchObject({ prefer: ['Integrity.YES', 'Delegation.NO'], preferIfKnown: prefer });
    json.methods.whoami.preferIfKnown.push('Later.YES', { Later: 1 }, { ConstraintAlternatives: ['Later.NO'] });
    await (await createRegistry(server)).bind('thing', RemoteRef.fromJSON(json));
    const stub = await (await startClient('alice')).naming.lookup(`//127.0.0.1:${server.port}/thing`);
    expect((await callContext(stub, 'whoami')).preferences.map(({ constraint }) => `${constraint}`)).toEqual(prefer);
  });
});

describe.runIf(!HAS_HYBRID_GROUP)('a runtime that lacks X25519MLKEM768', () => {
  it('refuses a call that requires it, without connecting', async () => {
    const { server, handshakes } = await startWith({});
    expect(await failureOf((await stubOf(whoami(server), REQUIRED)).whoami())).toMatchObject({
      code: 'UNSUPPORTED_CONSTRAINT',
      reason: 'requirement-unmet',
      message: expect.stringContaining('Node 20 and browsers cannot'),
    });
    expect(handshakes).toEqual([]);
  });

  it('makes a call that prefers it, counts no preference, and says why', async () => {
    const stub = await stubOf(whoami(await startServer(), PREFERRED));
    expect((await stub.whoami()).name).toBe(id('alice'));
    expect(await explained(stub)).toMatch(/no offer is post-quantum.*by the ordinary handshake.*min 0, max 0/);
  });

  it('opens no post-quantum endpoint', async () => {
    expect((await failureOf(startServer({ postQuantum: true }))).message).toContain('lacks the group X25519MLKEM768');
  });

  it('has doctor say so', async () => {
    expect((await doctorOnTls(await startServer())).detail).toMatch(/key exchange \w+; .*cannot be met from here/);
  });
});

describe.runIf(HAS_HYBRID_GROUP)('a runtime that has X25519MLKEM768', () => {
  it.each([
    ['requires', REQUIRED],
    ['prefers', PREFERRED],
  ])('uses it for a client that %s it, at any server that can', async (_verb, constraints) => {
    const { server, handshakes } = await startWith({});
    const stub = await stubOf(whoami(server), constraints);
    expect((await stub.whoami()).name).toBe(id('alice'));
    expect(handshakes).toEqual(['done']);
    expect(await explained(stub)).toMatch(/ 1 0 \d .*post-quantum.* connected now, by the post-quantum handshake/);
  });

  describe.each([
    ['only classical groups', CLASSICAL],
    ['only TLS 1.2', { maxVersion: 'TLSv1.2' }],
    ['a key exchange of TLS 1.2 that needs no group', { ...RSA, maxVersion: 'TLSv1.2', ciphers: 'AES128-GCM-SHA256' }],
  ])('at a server with %s', (_name, tls) => {
    it('fails a call that requires it, although an ordinary connection is open', async () => {
      const { server, handshakes } = await startWith(tls);
      const stub = await stubOf(whoami(server));
      await stub.whoami();
      expect(await failureOf(withConstraints(stub, REQUIRED).whoami())).toMatchObject({
        code: 'CONNECT_FAILED',
        reason: 'no-post-quantum',
        outcome: 'not-run',
      });
      await expect.poll(() => handshakes).toEqual(['done', 'failed']);
      expect((await stub.whoami()).name).toBe(id('alice'));
    });

    it('falls back for calls that prefer it, under the same name, explains that, and tries again later', async () => {
      const clock = fakeClock();
      const { server, handshakes } = await startWith(tls);
      const stub = await stubOf(whoami(server, { allow: 'anyone' }), { ...PREFERRED, clock });
      for (let call = 0; call < 3; call++) expect((await stub.whoami()).name).toBe(id('alice'));
      expect(handshakes).toEqual(['failed', 'done']);
      expect(await explained(stub)).toMatch(/in vain: .*refused a handshake.*by the ordinary handshake.*min 0, max 1/);
      await clock.advance(6000);
      await stub.whoami();
      await expect.poll(() => handshakes).toEqual(['failed', 'done', 'failed']);
    });
  });

  it('does not count a hybrid handshake that ends before the server', async () => {
    const onPeer = (peer) =>
      peer.next(Kind.CALL).then(
        ({ id }) => peer.send(Kind.RESULT, id, ['ran']),
        () => undefined,
      );
    const ask = async (secure) => {
      const ref = RemoteRef.fromJSON((await rawServer({ welcome: { secure }, onPeer })).reference());
      return (await startClient(undefined, REQUIRED))
        .stub(ref)
        .ask()
        .catch(({ code }) => code);
    };
    expect([await ask(true), await ask(false)]).toEqual(['ran', 'UNSUPPORTED_CONSTRAINT']);
  });

  it('does not repeat a refused call over the ordinary handshake', async () => {
    const { server, handshakes } = await startWith({});
    const stub = await stubOf(whoami(server, { allow: [id('bob')] }), PREFERRED);
    expect((await failureOf(stub.whoami())).code).toBe('ACCESS_DENIED');
    expect(handshakes).toEqual(['done']);
  });

  it('has an endpoint accept nothing else, also after its certificate is renewed', async () => {
    const files = await credentialFolder(await pki.issue('server'));
    const server = await startServer({ identity: files.identity, postQuantum: true });
    const outcomes = () => Promise.all([{}, CLASSICAL, { maxVersion: 'TLSv1.2' }].map((tls) => handshake(server, tls)));
    expect(await outcomes()).toEqual(['done', 'failed', 'failed']);
    await files.write(await pki.issue('renewed'));
    await expect.poll(() => files.identity.principals).toContain(id('renewed'));
    expect(await outcomes()).toEqual(['done', 'failed', 'failed']);
  });

  it("sends calls that the server requires it of to that endpoint alone, and refuses others' calls", async () => {
    const refusals = [];
    const server = await startServer({
      endpoints: [{}, { postQuantum: true }],
      audit: (event) => refusals.push(event),
    });
    const ref = whoami(server, REQUIRED);
    expect((await (await stubOf(ref)).whoami()).name).toBe(id('alice'));
    expect(refusals).toEqual([]);
    const peer = await rawClient(server, { identity: 'alice' });
    expect((await peer.call(ref, 'whoami')).error.reason).toBe('requirement-unmet');
  });

  it("does not take a proxy's handshake for the caller's", async () => {
    const proxy = { principals: [id('proxy')] };
    const server = await startServer({ postQuantum: true, proxy });
    const ref = whoami(server, { ...REQUIRED, allow: 'anyone' });
    const call = async (identity) => (await rawClient(server, { identity })).call(ref, 'whoami', [], { login: 0 });
    expect((await call('alice')).result.name).toBe('anonymous');
    expect((await call('proxy')).error.reason).toBe('requirement-unmet');
  });

  it('holds for an HTTP request at that endpoint alone, even with a token that was verified there', async () => {
    const { server } = await serveHttp(mirror(), REQUIRED, { endpoints: [{ postQuantum: true }, {}] });
    const token = bearer(await issuer.token('bob'));
    const statuses = [];
    for (const url of server.endpoints) {
      statuses.push((await (await httpCaller({ endpoints: [url] }))('S/whoami', [], token)).status);
    }
    expect(statuses).toEqual([200, 403]);
  });

  it('holds for a callback on a connection to that endpoint alone', async () => {
    const ask = (callback) => withConstraints(callback, REQUIRED)().catch(({ code }) => code);
    const answerAt = async (postQuantum) => (await connect({ ask }, { server: { postQuantum } })).stub.ask(() => 'ran');
    expect([await answerAt(true), await answerAt(false)]).toEqual(['ran', 'UNSUPPORTED_CONSTRAINT']);
  });

  it('has doctor say whether it can be met', async () => {
    expect((await doctorOnTls(await startServer())).detail).toContain('PostQuantum.YES can be met');
    expect(await doctorOnTls((await startWith(CLASSICAL)).server)).toMatchObject({
      status: 'ok',
      detail: expect.stringContaining('key exchange X25519; PostQuantum.YES cannot be met'),
    });
  });
});
