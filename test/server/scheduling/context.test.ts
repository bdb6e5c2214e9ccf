import { AsyncLocalStorage } from 'node:async_hooks';
import { expect, it } from 'vitest';
import { Flag } from '../../support/raw-peer.js';
import { busyServer } from './busy.js';

it('decodes a call that has waited outside the call whose slot it takes', async () => {
  const request = new AsyncLocalStorage();
  const seen = [];
  const { connectAs, finish, queued } = await busyServer({
    exported: { concurrency: 1 },
    types: { Money: { is: () => false, encode: () => 1, decode: () => seen.push(request.getStore()) } },
    interceptors: [(call, next) => (request.enterWith(call.method), next())],
  });
  (await connectAs('alice')).one('hold', ['a']);
  const waiting = (await connectAs('bob')).one('work', [{ $: ['type', 'Money', 1] }], { flags: Flag.TAGGED });
  await queued(1);
  finish('a');
  await waiting;
  expect(seen).toEqual([undefined]);
});
