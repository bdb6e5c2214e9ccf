import { createMemoryOnceStore } from 'securecall';
import { expect, it } from 'vitest';
import { CA, flagsFor, securecall } from './command.js';
import { startBank } from '../server/once/scene.js';

it('securecall call runs a once method once for an --idempotency-key, and describe names such methods', async () => {
  const { server, bank } = await startBank({ server: { onceStore: createMemoryOnceStore() } });
  const url = `wss://localhost:${server.port}`;
  const flags = [...CA, ...(await flagsFor('alice'))];
  const pay = (method, key) =>
    securecall('call', url, 'Bank', method, '"bob"', '{"$bigint":"1"}', '--idempotency-key', key, flags);
  const [first, second, plain, empty, described] = await Promise.all([
    pay('transfer', 'order-1'),
    pay('transfer', 'order-1'),
    pay('plain', 'order-1'),
    pay('transfer', ''),
    securecall('describe', url, 'Bank', CA),
  ]);
  expect([first.code, second.stdout, bank.runs]).toEqual([0, first.stdout, ['bob']]);
  expect(plain.text).toContain('does not serve this method with `once`');
  expect(empty).toMatchObject({ code: 2, text: expect.stringContaining('1 to 255 characters') });
  expect(described.stdout.match(/^\w+(?=\(.*, once$)/gm)).toEqual(['transfer', 'refund']);
});
