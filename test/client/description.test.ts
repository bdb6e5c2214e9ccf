// What a server tells anyone who asks about a service.
import { describe, expect, it } from 'vitest';
import { policyWith } from '../policy/files.js';
import { Kind, rawClient, rawServer } from '../support/raw-peer.js';
import { startClient, startServer } from '../support/world.js';

const DESCRIBE = 'toJSON';

async function described(options = {}, names = ['ping']) {
  const server = await startServer(options);
  const each = (value) => Object.fromEntries(names.map((name) => [name, value]));
  const impl = each(() => undefined);
  const ref = server.exportObject(impl, { name: 'S', service: true, methods: each({}) });
  return { server, impl, ref, stranger: await rawClient(server) };
}

describe("a service's description", () => {
  it('follows the policy file, and ends with the export', async () => {
    const { policy, change } = await policyWith({ S: {} });
    const { server, ref, stranger } = await described({ policy });
    expect((await stranger.call(ref, DESCRIBE)).result).not.toContain('Confidentiality.YES');
    await change({ S: { require: ['Confidentiality.YES'] } });
    expect((await stranger.call(ref, DESCRIBE)).result).toContain('Confidentiality.YES');
    await server.unexportObject(ref);
    expect((await stranger.call(ref, DESCRIBE)).error.reason).toBe('no-such-object');
  });

  it('is not given for any other export', async () => {
    const { server, impl, stranger } = await described();
    const plain = server.exportObject(impl, { methods: { ping: {} } });
    expect((await stranger.call(plain, DESCRIBE)).error.reason).toBe('no-such-method');
  });

  it('has no say in which object a client calls', async () => {
    const raw = await rawServer();
    const answer = (await startClient()).service(raw.url, 'S').ping();
    const peer = await raw.accept();
    const asking = await peer.next(Kind.CALL);
    peer.send(Kind.RESULT, asking.id, [JSON.stringify({ object: 'other', methods: { ping: {} } })]);
    const call = await peer.next(Kind.CALL);
    peer.send(Kind.RESULT, call.id, ['pong']);
    expect([call.values[0][1], await answer]).toEqual([asking.values[0][1], 'pong']);
  });

  it('is held to maxBufferedBytes', async () => {
    const names = Array.from({ length: 200 }, (_, index) => `method${index}`);
    const { ref, stranger } = await described({ limits: { maxBufferedBytes: 2000 } }, names);
    expect((await stranger.call(ref, DESCRIBE)).error.reason).toBe('max-buffered-bytes');
  });
});
