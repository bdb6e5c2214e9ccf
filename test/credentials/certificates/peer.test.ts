import { X509Certificate } from 'node:crypto';
import { once } from 'node:events';
import { connect, createServer } from 'node:tls';
import fc from 'fast-check';
import { RemoteError } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { describe, expect, it } from 'vitest';
import { describeChain, peerOf } from '../../../src/credentials/certificates/peer.js';
import { describeWith } from '../../support/programs.js';
import { rawClient } from '../../support/raw-peer.js';
import { startServer } from '../../support/world.js';
import { altNames, certificate, dns } from './mint.js';
import { hasOpenssl, peerFrom, reasonOf, workshop } from './workshop.js';

const { certify } = workshop();
const pki = await createTestPki();
const der = new X509Certificate((await pki.issue('alice')).cert).raw;

async function handshake(ca, serverPems, clientPems, inspectEnds) {
  const server = createServer({ ...serverPems, ca, requestCert: true, rejectUnauthorized: false });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const client = connect({ ...clientPems, ca, host: '127.0.0.1', port: server.address().port });
  const [[accepted]] = await Promise.all([once(server, 'secureConnection'), once(client, 'secureConnect')]);
  try {
    return inspectEnds(accepted, client);
  } finally {
    for (const socket of [accepted, client]) socket.on('error', () => undefined).destroy();
    server.close();
  }
}

describe('the peer of a TLS socket', () => {
  it.each(['ecdsa', 'rsa', 'ed25519'])('is known at both ends, with its %s intermediates', async (keyType) => {
    const root = await createTestPki({ keyType });
    const ca = await (await root.intermediate()).intermediate();
    await handshake(root.caPem, await ca.issue('bank'), await ca.issue('alice'), (...ends) => {
      expect(ends.map((end) => end.authorized)).toEqual([true, true]);
      expect(ends.map((end) => peerOf(end).principals[0])).toEqual(['x500:CN=alice,O=Dev', 'x500:CN=bank,O=Dev']);
      expect(ends.map((end) => reasonOf(root.trust.standingOf(peerOf(end), Date.now())))).toEqual(['ok', 'ok']);
    });
  });

  it('is absent for an anonymous client, and one object for all connections with one certificate', async () => {
    const [bank, alice] = [await pki.issue('bank'), await pki.issue('alice')];
    const seen = (client) => handshake(pki.caPem, bank, client, peerOf);
    expect(await seen({})).toBeUndefined();
    const first = await seen(alice);
    expect(first.thumbprint).toBe(
      Buffer.from(new X509Certificate(alice.cert).fingerprint256.replaceAll(':', ''), 'hex').toString('base64url'),
    );
    expect(await seen(alice)).toBe(first);
    expect(Object.isFrozen(first.principals)).toBe(true);
  });
});

describe('a client certificate that TLS has not verified', () => {
  it('is refused without being read', async () => {
    // Reading it would fail with `certificate-malformed`.
    const stranger = certificate(undefined, 'stranger', [altNames(Array(11_000).fill(dns('a')))]);
    const client = await rawClient(await startServer(), { identity: { cert: stranger.pem, key: stranger.key } });
    expect((await client.closed).why).toMatchObject({ code: 'UNAUTHENTICATED', reason: 'certificate-untrusted' });
  });
});

describe('a chain from a peer', () => {
  it.each([
    ['empty', [], 'certificate-malformed'],
    ['in PEM', [Buffer.from(pki.caPem)], 'certificate-malformed'],
    ['followed by other bytes', [Buffer.concat([der, Buffer.of(0)])], 'certificate-malformed'],
    ['with a bad issuer', [der, Buffer.of(0x30, 0)], 'certificate-malformed'],
    ['too long', Array(11).fill(der), 'chain-too-long'],
    ['too large', [Buffer.alloc(65_537)], 'chain-too-long'],
  ])('is refused when %s', (_, chain, reason) => {
    expect(() => describeChain(chain)).toThrow(expect.objectContaining({ code: 'INVALID_CREDENTIAL', reason }));
  });

  it('is never valid with a bit changed, and never raises an untyped error', () => {
    fc.assert(
      fc.property(fc.nat(der.length - 1), fc.nat(7), (at, bit) => {
        let peer;
        try {
          peer = describeChain([der.with(at, der[at] ^ (1 << bit))]);
        } catch (error) {
          return void expect(error).toBeInstanceOf(RemoteError);
        }
        expect([pki.trust.validate(peer, Date.now()).ok, pki.trust.standingOf(peer, Date.now()).ok]).toEqual([
          false,
          false,
        ]);
      }),
    );
  });
});

describeWith('openssl', hasOpenssl, 'the principals of a certificate', () => {
  const principals = (subject, ...names) => {
    // Written as DER, so that a name can hold any byte.
    const encoded = Buffer.concat(
      names.map(([tag, text]) => Buffer.from([0x80 + tag, text.length, ...Buffer.from(text)])),
    );
    const extensions =
      names.length > 0 ? [`2.5.29.17=DER:${Buffer.from([0x30, encoded.length, ...encoded]).toString('hex')}`] : [];
    return peerFrom(certify({ subject, extensions }).pem).principals;
  };
  const [EMAIL, DNS, URI, IP] = [1, 2, 6, 7];

  it('are its subject and its alternative names', () => {
    const names = [
      [DNS, 'Bank.Test'],
      [DNS, 'bank.test'],
      [EMAIL, 'al@bank.test'],
      [URI, 'urn:x:1'],
      [IP, 'abcd'],
    ];
    expect(principals('/C=DE/O=Bäckerei/CN=al', ...names)).toEqual([
      'x500:CN=al,O=Bäckerei,C=DE',
      'dns:bank.test',
      'email:al@bank.test',
      'uri:urn:x:1',
    ]);
    expect(principals('/', [URI, 'spiffe://a.test/x'])).toEqual(['spiffe://a.test/x']);
  });

  it('never come from text that only looks like another name', () => {
    expect(principals('/CN=al,O=Dev')).toEqual(['x500:CN=al\\,O=Dev']);
    expect(principals('/CN=\uFEFFal')).toEqual(['x500:CN=\\ef\\bb\\bfal']);
    expect(principals('/', [DNS, 'a.test, URI:spiffe://a.test/x'], [DNS, 'a.test\0.b.test'], [EMAIL, 'a\n@b'])).toEqual(
      [],
    );
    expect(principals('/', [URI, 'dns:a.test'], [URI, 'jwt:a#b'])).toEqual(['uri:dns:a.test', 'uri:jwt:a#b']);
  });

  it.each([
    'spiffe://a.test/x/../y',
    'spiffe://A.test/x',
    'spiffe://a.test/x/',
    'spiffe://u@a.test/x',
    'spiffe://a.test/%78',
  ])('count %s as a URI and no SPIFFE name', (text) => expect(principals('/', [URI, text])).toEqual([`uri:${text}`]));
});
