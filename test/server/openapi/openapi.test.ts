import { Validator } from '@seriousme/openapi-schema-validator';
import { Ajv2020 } from 'ajv/dist/2020.js';
import { defineContract, Delegation } from 'securecall';
import { describe, expect, it } from 'vitest';
import { securecall, write } from '../../cli/command.js';
import { LIBRARIES } from '../../contracts/libraries.js';
import { compiled } from '../../support/built.js';
import { recordingLogger } from '../../support/logs.js';
import { startServer } from '../../support/world.js';
import { bank, EXPORTED } from '../http/bank.js';
import { serveHttp, urlOf } from '../http/caller.js';

const schemaIn = ({ content }) => Object.values(content)[0].schema;
const ajv = new Ajv2020({ strict: false, validateFormats: false, validateSchema: false });
const fits = ({ components }, message, value) => ajv.validate({ ...schemaIn(message), components }, value);

describe('server.openapi()', () => {
  it('passes a validator, and lists what HTTP can call and with which credentials', async () => {
    const { server } = await serveHttp(bank, EXPORTED);
    server.exportObject(bank, { name: 'Hidden', methods: { rates: {} } });
    const methods = { rates: {}, file: { require: [Delegation.YES] } };
    server.exportObject(bank, { name: 'Plain one', service: true, methods });
    const document = server.openapi({ version: '2.0' });
    expect(await new Validator().validate(structuredClone(document))).toEqual({ valid: true });
    expect(document).toMatchObject({
      info: { title: 'Bank, Plain one', version: '2.0' },
      servers: [{ url: urlOf(server) }],
    });
    expect(Object.keys(document.paths)).toEqual([
      ...['/Bank/rates', '/Bank/transfer', '/Bank/file', '/Bank/statement'],
      '/Plain%20one/rates',
    ]);
    expect(document.paths['/Bank/transfer'].post.security).toEqual([{ certificate: [] }, { token: [] }]);
    expect(document.paths['/Bank/rates'].post.security).toContainEqual({});
  });

  it('describes what the server really takes and gives', async () => {
    const { server, post } = await serveHttp(bank, EXPORTED);
    const document = server.openapi();
    const calls = [
      ['rates', [], 200],
      ['rates', [1], 400],
      ['transfer', ['bob', { $bigint: '10' }], 200],
      ['transfer', ['bob', { $bigint: '200' }, 'rent'], 422],
      ['transfer', ['bob', 10], 400],
      ['transfer', ['bob'], 400],
      ['file', [{ name: 'a', folders: [{ name: 'b', folders: [] }] }], 200],
      ['file', [{ name: 'a', folders: [{ name: 1, folders: [] }] }], 400],
      ['statement', [2], 200],
    ];
    for (const [method, args, expected] of calls) {
      const { requestBody, responses } = document.paths[`/Bank/${method}`].post;
      const { status, lines, headers } = await post(`Bank/${method}`, args);
      expect([method, status, fits(document, requestBody, args)]).toEqual([method, expected, expected !== 400]);
      const response = document.components.responses[responses[status].$ref?.split('/').at(-1)] ?? responses[status];
      expect(Object.keys(response.content)).toEqual([headers['content-type']]);
      for (const line of lines) expect(fits(document, response, line), JSON.stringify(line)).toBe(true);
      expect(fits(document, response, { result: 1, item: 1 })).toBe(false);
    }
  });

  it("describes arktype's schemas, and warns of one that cannot describe itself", async () => {
    const { logger, warnings } = recordingLogger();
    const contract = defineContract('S', { pay: { args: [LIBRARIES.arktype.amount, LIBRARIES.valibot.text] } });
    const { server } = await serveHttp({ pay() {} }, { contract }, { logger });
    const { prefixItems } = schemaIn(server.openapi().paths['/S/pay'].post.requestBody);
    expect(prefixItems).toEqual([expect.objectContaining({ required: ['$bigint'] }), {}]);
    expect(warnings).toEqual([{ message: expect.stringContaining('S.pay.args.1 is described as any value') }]);
  });

  it('refuses to describe a server that serves no HTTP', async () => {
    const server = await startServer();
    expect(() => server.openapi()).toThrow('http: true');
  });
});

describe('securecall openapi', () => {
  it('prints what a server of those contracts would give', async () => {
    const { server } = await serveHttp(bank, { ...EXPORTED, methods: {} });
    const module = await compiled(new URL('../http/bank.ts', import.meta.url));
    const { stdout } = await securecall('openapi', module, '--server', urlOf(server), '--api-version', '3');
    expect(JSON.parse(stdout)).toEqual(server.openapi({ version: '3' }));
  });

  it('says so if the module has no contract', async () => {
    const result = await securecall('openapi', write('empty.mjs', 'export const a = 1;'));
    expect(result).toMatchObject({ code: 2, text: expect.stringContaining('defineContract') });
  });
});
