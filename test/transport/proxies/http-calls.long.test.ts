import { currentCall } from 'securecall';
import { expect, it } from 'vitest';
import { nginx, startNginx } from './nginx.js';
import { blocksOf } from '../../docs/markdown.js';
import { httpCaller, serveHttp } from '../../server/http/caller.js';
import { describeWith } from '../../support/programs.js';
import { gate, id, mirror } from '../../support/world.js';
import { PROXIES, startProxy } from './recipes.js';

async function startNginxRecipe(_, server) {
  const { code } = (await blocksOf('docs/reference/proxies.md')).find((block) => block.code.includes('listen 443 ssl'));
  const inside = code.trim().slice('server {'.length, -1).replace('443', 'ADDRESS');
  const block = inside.replace('10.0.0.5:1099', `127.0.0.1:${server.port}`).replace('bank.internal', 'localhost');
  return `wss://localhost:${await startNginx('http', block)}/`;
}

for (const proxy of [{ name: 'nginx', command: nginx, certificateHeader: 'X-Client-Cert' }, ...PROXIES]) {
  const { name, command, certificateHeader } = proxy;

  async function behind(impl, options = {}) {
    const { server } = await serveHttp(
      impl,
      {},
      { proxy: { principals: [id('proxy')], certificateHeader }, ...options },
    );
    const url = await (name === 'nginx' ? startNginxRecipe : startProxy)(proxy, server);
    return httpCaller({ endpoints: [url] }, 'alice');
  }

  describeWith(name, command, `an HTTP call behind ${name}, set up as the manual says`, () => {
    it('passes the largest body, with its caller', async () => {
      const post = await behind({ size: (text) => [text.length, mirror().whoami().name] });
      const length = 4 * 2 ** 20 - '[""]'.length;
      expect((await post('S/size', ['x'.repeat(length)])).body).toEqual({ result: [length, id('alice')] });
    });

    it('passes metadata and the most baggage', async () => {
      const post = await behind({ metadata: () => currentCall().metadata });
      const metadata = { 'request-id': '1', tenant_id: '2', 'app.version': '3' };
      const baggage = 'a='.padEnd(8192, 'x');
      const entries = Object.entries(metadata).map(([key, value]) => [`securecall-metadata-${key}`, value]);
      const headers = { ...Object.fromEntries(entries), baggage };
      expect((await post('S/metadata', [], { headers })).body).toEqual({ result: { ...metadata, baggage } });
    });

    it('passes on at once what a quiet stream sends', async () => {
      const { open, opened } = gate();
      async function* quiet() {
        yield await opened;
      }
      const { sending, response } = (await behind({ quiet }, { heartbeatMs: 50 })).open('S/quiet');
      sending.end('[]');
      let text = '';
      (await response).on('data', (chunk) => (text += chunk));
      await expect.poll(() => text).toMatch(/^ {2}/);
      open(1);
      await expect.poll(() => text.trimStart()).toBe('{"item":1}\n{"done":true}\n');
    });
  });
}
