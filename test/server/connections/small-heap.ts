import { fork } from 'node:child_process';
import { once } from 'node:events';
import { afterAll } from 'vitest';
import { compiled } from '../../support/built.js';
import { verbatim } from '../../support/raw-peer.js';
import { pki } from '../../support/world.js';

export const MIB = 1024 * 1024;
export const times = <T>(count: number, make: (index: number) => T) => Array.from({ length: count }, (_, i) => make(i));

/** Runs child.ts with 256 MiB of heap until the file's tests are over, and gives the way to ask it something. */
export async function startSmallHeap() {
  const child = fork(await compiled(new URL('child.ts', import.meta.url)), {
    execArgv: ['--expose-gc', '--max-old-space-size=256'],
  });
  afterAll(() => void child.kill('SIGKILL'));
  const died = once(child, 'exit').then((how) => Promise.reject(new Error(`The child process ended with ${how}`)));
  const reply = async () => (await Promise.race([once(child, 'message'), died]))[0];
  await reply();
  return (request: object) => (child.send({ caPem: pki.caPem, ...request }), reply());
}

/** A MessagePack list of one item's bytes, many times over. */
export function listOf(count: number, item: number[] | Uint8Array) {
  const bytes = Buffer.alloc(5 + count * item.length).fill(Uint8Array.from(item), 5);
  bytes.writeUInt32BE(count, bytes.writeUInt8(0xdd));
  return verbatim(bytes);
}

const text = (string: string) => [0xa0 + string.length, ...Buffer.from(string)];

/** Values that fit in a message, and that would take many times their size in memory. */
export const BOMBS = {
  'empty objects': () => listOf(4_000_000, [0x80]),
  'empty byte arrays': () => listOf(2_000_000, [0xc4, 0]),
  'objects with a sparse whole-number key': () => listOf(100_000, [0x81, ...text('1023'), 0]),
  'objects with a chain of such keys': () =>
    listOf(20_000, [0x83, ...text('0'), 0, ...text('1030'), 0, ...text('2580'), 0]),
  'objects whose key is a number': () => listOf(100_000, [0x81, 0xcd, 3, 255, 0]),
};
export const SPARSE_KEY_TAG = [0x81, ...text('$'), 0x93, ...text('object'), ...text('1023'), 0];
export const SPARSE_KEY_HEAD = listOf(9000, [0x81, ...text('1023'), 0]);
