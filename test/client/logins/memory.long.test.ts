import { fork } from 'node:child_process';
import { once } from 'node:events';
import { expect, it, onTestFinished } from 'vitest';
import { compiled } from '../../support/built.js';

it('keeps neither the requests nor, past the logins, the users who have come through one client', async () => {
  const child = fork(await compiled(new URL('memory-child.ts', import.meta.url)), { execArgv: ['--expose-gc'] });
  onTestFinished(() => void child.kill());
  const [{ keptRequests, bytesForEachUser }] = await once(child, 'message');
  // The engine may hold the last few.
  expect(keptRequests).toBeLessThan(10);
  expect(bytesForEachUser).toBeLessThan(500);
}, 120_000);
