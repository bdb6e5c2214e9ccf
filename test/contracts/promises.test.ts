import { promiseHooks } from 'node:v8';
import { defineContract } from 'securecall';
import { expect, it } from 'vitest';
import { connect } from '../support/world.js';

const schema = (validate) => ({ '~standard': { version: 1, vendor: 'test', validate } });

it.each([
  ['no promise for a synchronous validator, rule and method', (value) => value, true],
  ['promises for an async method', async (value) => value, false],
])('a server makes %s', async (_, echo, isNone) => {
  let [promises, stopCounting] = [0, undefined];
  const first = schema((value) => ((stopCounting = promiseHooks.onInit(() => promises++)), { value }));
  // This runs last, as the result is written.
  const last = schema((value) => ({ value: { toJSON: () => (stopCounting(), value) } }));
  const contract = defineContract('Echo', { echo: { args: [first], result: last } });
  const { stub } = await connect({ echo }, { exported: { contract, name: undefined, authorize: () => true } });
  expect([await stub.echo(7), promises === 0]).toEqual([7, isNone]);
});
