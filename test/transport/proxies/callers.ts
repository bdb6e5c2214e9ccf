import { Confidentiality, RemoteRef } from 'securecall';
import { expect } from 'vitest';
import { id, issuer, mirror, startClient } from '../../support/world.js';

/** Exports an object that requires confidentiality, and gives a reference that leads to it through the proxy. */
export function exportBehind(server, url) {
  const impl = {
    ...mirror(),
    async *count() {
      yield* [1, 2, 3];
    },
  };
  const exported = server.exportObject(impl, { methods: { whoami: {}, count: {} }, require: [Confidentiality.YES] });
  return RemoteRef.fromJSON({ ...exported.toJSON(), endpoints: [url] });
}

export async function expectCertificatesTokensAndStreams(ref) {
  const alice = (await startClient('alice')).stub(ref);
  const bob = (await startClient(undefined, { token: await issuer.token('bob') })).stub(ref);

  expect((await alice.whoami()).name).toBe(id('alice'));
  expect((await bob.whoami()).principals).toEqual([issuer.principal('bob')]);
  const items = [];
  for await (const item of alice.count()) items.push(item);
  expect(items).toEqual([1, 2, 3]);
}
