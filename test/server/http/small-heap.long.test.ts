import { fork } from 'node:child_process';
import { once } from 'node:events';
import { connect } from 'node:net';
import { expect, it, onTestFinished } from 'vitest';
import { compiled } from '../../support/built.js';
import { requestFor } from './caller.js';

const program = await compiled(new URL('small-heap-server.ts', import.meta.url));

it.each(['result', 'error', 'stream'])(
  'outlives sixty callers who do not read a 4 MB %s, on a 96 MB heap',
  async (method) => {
    const child = fork(program, { execArgv: ['--max-old-space-size=96'] });
    onTestFinished(() => void child.kill('SIGKILL'));
    const died = once(child, 'exit').then(() => Promise.reject(new Error('the server died')));
    died.catch(() => undefined);
    const [port] = await once(child, 'message');
    async function answerTo(path) {
      const socket = connect(port, '127.0.0.1').on('error', () => undefined);
      onTestFinished(() => void socket.destroy());
      socket.write(requestFor(path));
      await Promise.race([once(socket, 'readable'), died]);
      return String(socket.read(12));
    }
    for (let callers = 0; callers < 60; callers++) await answerTo(`S/${method}`);
    expect(await answerTo('S/ping')).toBe('HTTP/1.1 200');
  },
);
