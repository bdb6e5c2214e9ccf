import { execFile } from 'node:child_process';
import { expect, it } from 'vitest';
import { compiled } from '../support/built.js';

const program = await compiled(new URL('./troubled-application.ts', import.meta.url));

function runFrom(row: number) {
  return new Promise<{ rows: string[]; survived: string[]; stderr: string }>((done) =>
    execFile(process.execPath, [program, String(row)], (_, stdout, stderr) => {
      const [rows, ...survived] = stdout.trimEnd().split('\n');
      done({ rows: JSON.parse(rows), survived, stderr });
    }),
  );
}

it('nothing that the application throws, rejects with or emits ends the process', { timeout: 180_000 }, async () => {
  const fatal = {};
  let [next, count] = [0, Infinity];
  // A new process goes on after a row that ended the last one, so that one run names them all.
  while (next < count) {
    const { rows, survived, stderr } = await runFrom(next);
    [next, count] = [next + survived.length, rows.length];
    if (next < count) fatal[rows[next++]] = stderr.slice(-600);
  }
  expect(fatal).toEqual({});
  expect(count).toBeGreaterThan(150);
});
