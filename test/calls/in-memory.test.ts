import { once } from 'node:events';
import { createServer as createHttpServer } from 'node:http';
import { createServer as createHttpsServer } from 'node:https';
import { Duplex } from 'node:stream';
import { setImmediate } from 'node:timers/promises';
import { withOptions } from 'securecall';
import { expect, it, onTestFinished } from 'vitest';
import { identityOf, startClient, startServer } from '../support/world.js';

/** Two ends that hand each write to the other before it returns. */
function socketPair() {
  const end = (other) =>
    new Duplex({
      read() {},
      write(chunk, _, done) {
        other().push(chunk);
        done();
      },
      destroy(error, done) {
        other().destroy();
        done(error);
      },
    });
  const ends = [end(() => ends[1]), end(() => ends[0])];
  return ends;
}

it.each([
  ['with TLS', true],
  ['without TLS', false],
])('gets every answer over a socket that answers while it is being written to, %s', async (_, tls) => {
  const { certPem: cert, keyPem: key } = (await identityOf('server')).current;
  const shared = tls ? createHttpsServer({ cert, key }) : createHttpServer();
  await once(shared.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => void shared.close());
  const server = await startServer({ server: shared, ...(!tls && { tls }) });
  const ref = server.exportObject({ size: (text) => text.length }, { methods: { size: {} }, allow: 'anyone' });
  const createSocket = () => {
    const [ours, theirs] = socketPair();
    shared.emit('connection', theirs);
    return ours;
  };
  const client = await startClient(undefined, { allowPlaintext: true, createSocket });
  const stub = withOptions(client.stub(ref), { timeoutMs: 3000 });
  for (const length of [1, 2, 3, 4, 100_000, 5]) {
    expect(await stub.size('x'.repeat(length))).toBe(length);
    await setImmediate();
  }
  const lengths = Array.from({ length: 200 }, (_, n) => n);
  expect(await Promise.all(lengths.map((length) => stub.size('x'.repeat(length))))).toEqual(lengths);
});
