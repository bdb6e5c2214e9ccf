import { expect, it } from 'vitest';
import { serveHttp } from '../server/http/caller.js';
import { CA, flagsFor, securecall, write } from './command.js';

it('sends an argument exactly as it was written, or not at all', async () => {
  const seen = [];
  const { server } = await serveHttp({ note: (text) => void seen.push(text) });
  const flags = await flagsFor('alice');
  const call = (argument) => securecall('call', server.endpoints[0], 'S', 'note', argument, CA, flags);
  const refusals = [
    [`@${write('ansi.json', Buffer.from('\n"Zoë"', 'latin1'))}`, 'line 2 is not UTF-8'],
    ['"Zo\uFFFD"', 'is not UTF-8'],
    ['9007199254740993.0', '$bigint'],
  ];
  for (const [argument, cause] of refusals) expect((await call(argument)).text).toContain(cause);
  expect(seen).toEqual([]);
  await call(`@${write('wide.json', Buffer.from('\uFEFF"Zoë \uFFFD"', 'utf16le'))}`);
  expect(seen).toEqual(['Zoë \uFFFD']);
});

it('fails check --strict for a deny that seems to match nobody', async () => {
  const policy = (value) =>
    `objects: { Bank: { allow: authenticated, deny: [claims: { suspended: ${value} }] } }\nversion: 1\n`;
  const check = (value) => securecall('check', '--strict', write('deny.yaml', policy(value)));
  expect(await check('yes')).toMatchObject({ code: 1, text: expect.stringContaining('deny.yaml:1: warning') });
  expect((await check('true')).code).toBe(0);
});
