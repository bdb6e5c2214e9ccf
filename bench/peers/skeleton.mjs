// A yardstick for securecall's design: each value packed by itself behind a length, in frames of 8 KiB, with a
// call context and one reading of the clock at each end. It has no names, checks or limits, and answers in order.
import { AsyncLocalStorage } from 'node:async_hooks';
import { Packr } from 'msgpackr/index-no-eval';
import { listen, open } from './wss.mjs';

const BATCH_BYTES = 8 * 1024;
const context = new AsyncLocalStorage();
const packr = new Packr({ useRecords: false, variableMapSize: true });

function sender(socket) {
  let [parts, size] = [[], 0];
  function flush() {
    if (size === 0) return;
    const frame = Buffer.allocUnsafe(size);
    let at = 0;
    for (const part of parts) {
      frame.set(part, (at = frame.writeUInt32BE(part.length, at)));
      at += part.length;
    }
    [parts, size] = [[], 0];
    socket.send(frame);
  }
  return (value) => {
    const part = packr.pack(value);
    if (size + part.length > BATCH_BYTES) flush();
    if (size === 0) process.nextTick(flush);
    parts.push(part);
    size += 4 + part.length;
  };
}

const receiver = (take) => (data) => {
  const frame = new Uint8Array(data.buffer, data.byteOffset, data.length);
  for (let start = 4, end; start < frame.length; start = end + 4) {
    end = start + data.readUInt32BE(start - 4);
    take(packr.unpack(frame, { start, end }));
  }
};

const echo = (value) => value;

export async function serve(credentials) {
  const { sockets, url } = await listen(credentials);
  sockets.on('connection', (socket) => {
    const send = sender(socket);
    socket.on(
      'message',
      receiver((args) => send(context.run({ startedAt: Date.now() }, echo, ...args))),
    );
  });
  return url;
}

export async function connect(credentials, url) {
  const socket = await open(credentials, url);
  const send = sender(socket);
  const waiting = [];
  socket.on(
    'message',
    receiver((value) => waiting.shift().resolve(value)),
  );
  const text = (value) =>
    new Promise((resolve) => {
      waiting.push({ resolve, startedAt: performance.now() });
      send([value]);
    });
  return { text };
}
