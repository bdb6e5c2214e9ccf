import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { build } from 'esbuild';
import pino from 'pino';
import { describe, expect, it } from 'vitest';
import { compiled } from '../support/built.js';
import { rawClient } from '../support/raw-peer.js';
import { connect, failureOf, id, issuer, startClient } from '../support/world.js';

const fileOf = (path) => fileURLToPath(new URL(path, import.meta.url));

function capture() {
  const lines: string[] = [];
  const logger = pino({ level: 'debug' }, { write: (line) => void lines.push(line) });
  return { logger, lines, records: () => lines.map((line) => JSON.parse(line)) };
}

describe('with pino', () => {
  it("a refusal is one record, beside the logger's own fields", async () => {
    const { logger, records } = capture();
    const server = { logger: logger.child({ service: 'bank' }) };
    const { stub } = await connect({ secret() {} }, { exported: { allow: [id('nobody')] }, server });
    await failureOf(stub.secret());

    const audit = { object: 'thing', method: 'secret', code: 'ACCESS_DENIED', reason: 'not-allowed' };
    expect(records()).toMatchObject([{ level: 30, time: expect.any(Number), service: 'bank', msg: 'refused', audit }]);
  });

  it("no token is logged, and a peer's text stays text", async () => {
    const { logger, lines, records } = capture();
    const { server, ref } = await connect({ work() {} }, { server: { logger } });
    const token = await issuer.token('bob', { audience: 'elsewhere' });
    await failureOf((await startClient(undefined, { token, logger })).stub(ref).work());
    await (await rawClient(server)).call(ref, '%s\n\u001b[2J{"level":60}');

    expect(records()[0].audit.code).toBe('UNAUTHENTICATED');
    for (const part of token.split('.').slice(1)) expect(lines.join('')).not.toContain(part);
    expect(records().at(-1).audit.method).toBe('%s\\u{a}\\u{1b}[2J{"level":60}');
  });
});

describe('left to itself, the library', () => {
  it('prints nothing, whatever goes wrong', async () => {
    const args = [await compiled(new URL('troubled-program.ts', import.meta.url))];
    const { stdout, stderr } = await promisify(execFile)(process.execPath, args);
    expect({ stdout, stderr }).toEqual({
      stdout: 'Error ACCESS_DENIED NO_SUCH_METHOD UNAVAILABLE UNAUTHENTICATED CONNECT_FAILED CONNECT_FAILED',
      stderr: '',
    });
  });

  it('imports OpenTelemetry only from securecall/opentelemetry', async () => {
    const packagesOf = async (entry) => {
      const options = { bundle: true, write: false, metafile: true, packages: 'external', format: 'esm' };
      const { metafile } = await build({ ...options, platform: 'node', entryPoints: [fileOf(`../../src/${entry}`)] });
      return Object.values(metafile.outputs)[0].imports.map(({ path }) => path);
    };
    expect(await packagesOf('opentelemetry/index.ts')).toContain('@opentelemetry/api');
    for (const entry of ['index.ts', 'browser.ts']) {
      expect((await packagesOf(entry)).filter((name) => name.startsWith('@opentelemetry'))).toEqual([]);
    }
  });
});
