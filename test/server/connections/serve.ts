import { setTimeout as sleep } from 'node:timers/promises';
import { RemoteRef } from 'securecall';
import { expect, onTestFinished } from 'vitest';
import { rawClient } from '../../support/raw-peer.js';
import { issuer, pki, startClient } from '../../support/world.js';
import { MIB, startSmallHeap, times } from './small-heap.js';

const ask = await startSmallHeap();
const pems = await pki.issue('server');

export const over = (reason: string, outcome = 'not-run') => ({ code: 'LIMIT_EXCEEDED', reason, outcome });

/** A server with these limits, and a bystander who calls it until the test is over. */
export async function serve(limits = {}) {
  const reference = await ask({ pems, options: { limits, jwt: [issuer.jwt] } });
  const ref = RemoteRef.fromJSON(reference);
  const stubOf = async (name, options = {}) => (await startClient(name, options)).stub(ref);
  const bystander = await stubOf('bystander');
  let watching = true;
  const failures = [];
  const check = () =>
    bystander.echo('served').then(
      (reply) => reply === 'served' || failures.push(reply),
      (error) => failures.push(error),
    );
  await check();
  const watch = (async () => {
    while (watching) await sleep(limits.callsPerSecond ? 1000 : 10).then(check);
  })();
  onTestFinished(async () => {
    watching = false;
    await watch;
    await bystander.release();
    expect(failures).toEqual([]);
  });
  const [url] = reference.endpoints;
  return { ref, url, bystander, stubOf, raw: (options?) => rawClient(url, options) };
}

/** Sends calls in frames of about 1 MiB, and gives their ids. */
export function sendCalls(peer, ref, count: number, method: string, args: unknown = []) {
  const calls = times(count, () => peer.callMessage(ref, method, args));
  const perFrame = Math.ceil(MIB / calls[0].bytes.length);
  for (let at = 0; at < count; at += perFrame) {
    peer.sendFrame(Buffer.concat(calls.slice(at, at + perFrame).map(({ bytes }) => bytes)));
  }
  return calls.map(({ id }) => id);
}
