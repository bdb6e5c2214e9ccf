import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { text } from 'node:stream/consumers';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, it, onTestFinished } from 'vitest';
import { compiled } from '../../support/built.js';
import { startProxy } from '../../support/faulty-proxy.js';
import { issuer, pki, startServer } from '../../support/world.js';

it('keeps a script alive through its calls, streams and reconnections, and lets it end without close()', async () => {
  const server = await startServer();
  const proxy = await startProxy(server);
  const dead = await startProxy(server, () => ({ ending: 'close', afterBytes: 1 }));
  const service = {
    slow: () => sleep(50, 'answered'),
    cut: () => proxy.endAll('reset'),
    async *count() {
      for (const item of ['one', 'two']) yield await sleep(20, item);
    },
  };
  const reference = proxy.route(server.exportObject(service, { methods: { slow: {}, cut: {}, count: {} } }));

  const script = spawn(process.execPath, [await compiled(new URL('script.ts', import.meta.url))], {
    stdio: ['pipe', 'pipe', 'inherit'],
  });
  onTestFinished(() => void script.kill('SIGKILL'));
  script.stdin.end(JSON.stringify({ caPem: pki.caPem, token: await issuer.token('bob'), reference, dead: dead.url }));
  const [output, [code]] = await Promise.all([text(script.stdout), once(script, 'exit')]);

  expect(output).toBe('answered\nCONNECTION_LOST\nanswered\none\ntwo\nCONNECT_FAILED\nCONNECT_FAILED\n');
  expect(code).toBe(0);
});
