import { writeFileSync } from 'node:fs';
import fs from 'node:fs/promises';
import { syncBuiltinESMExports } from 'node:module';
import { loadPolicy } from 'securecall';
import { expect, it, onTestFinished } from 'vitest';
import { recordingLogger } from '../support/logs.js';
import { connect, id, mirror } from '../support/world.js';
import { policyWith, verdict } from './files.js';

it.each([1, 2, 4])('puts a tightened policy in force although its first %i readings fail', async (failures) => {
  const { logger, errors } = recordingLogger();
  const { policy, file } = await policyWith({ thing: {} }, (path) => loadPolicy(path, { logger }));
  const { stub } = await connect(mirror(), { server: { policy } });
  expect(await verdict(stub.whoami())).toBe('ok');

  const { stat } = fs;
  let left = failures;
  fs.stat = (path, ...rest) =>
    path === file && left-- > 0 ? Promise.reject(new Error('EMFILE')) : stat(path, ...rest);
  syncBuiltinESMExports();
  onTestFinished(() => {
    policy.close();
    fs.stat = stat;
    syncBuiltinESMExports();
  });
  const changed = new Promise((resolve) => policy.onChange(resolve));
  writeFileSync(file, JSON.stringify({ objects: { thing: { allow: [id('nobody')] } }, version: 1 }));
  await changed;
  expect(await verdict(stub.whoami())).toBe('not-allowed');
  expect(left).toBeLessThan(0);
  expect(errors).toHaveLength(failures > 1 ? 1 : 0);
});
