import { AsyncLocalStorage } from 'node:async_hooks';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { loadPolicy, loadTrust } from 'securecall';
import { createTestPki } from 'securecall/testing';
import { afterAll, expect, it, onTestFinished } from 'vitest';
import { pki } from '../../support/world.js';

const folder = mkdtempSync(join(tmpdir(), 'securecall-'));
afterAll(() => rmSync(folder, { recursive: true }));

const fail = () => {
  throw new Error('broken');
};
const policyText = (name) => JSON.stringify({ objects: { [name]: {} }, version: 1 });
const otherRoot = (await createTestPki()).caPem;
const KINDS = [
  ['policy', loadPolicy, [policyText('A'), policyText('B')]],
  ['trust', loadTrust, [pki.caPem, otherRoot]],
] as const;

it.each(KINDS)('tells every listener of a new %s, though others and the logger fail', async (name, load, texts) => {
  const file = join(folder, name);
  writeFileSync(file, texts[0]);
  const loaded = await load(file, { watch: false, logger: { debug: fail, info: fail, warn: fail, error: fail } });
  let heard = 0;
  for (const listener of [fail, async () => fail(), () => heard++]) loaded.onChange(listener);
  writeFileSync(file, texts[1]);
  await loaded.reload();
  expect(heard).toBe(1);
});

it('reloads each watched file in the async context that loaded it', async () => {
  const tenant = new AsyncLocalStorage();
  const heard = KINDS.map(([name, load, texts]) =>
    tenant.run(name, async () => {
      const file = join(folder, `watched-${name}`);
      writeFileSync(file, texts[0]);
      const loaded = await load(file);
      onTestFinished(() => loaded.close());
      writeFileSync(file, texts[1]);
      return new Promise((resolve) => loaded.onChange(() => resolve(tenant.getStore())));
    }),
  );
  expect(await Promise.all(heard)).toEqual(['policy', 'trust']);
});
