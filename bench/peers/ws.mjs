// No RPC: each message comes back as it is. On the path /stream, a number asks for that many chunks.
import { once } from 'node:events';
import { CHUNK } from '../workloads.mjs';
import { listen, open } from './wss.mjs';

export async function serve(credentials) {
  const { sockets, url } = await listen(credentials);
  sockets.on('connection', (socket, request) => {
    const echo = (data, binary) => socket.send(data, { binary });
    const stream = async (count) => {
      for (let left = Number(count); left > 0; left--) {
        socket.send(CHUNK);
        if (socket.bufferedAmount > 1024 * 1024) await once(request.socket, 'drain');
      }
    };
    socket.on('message', request.url === '/stream' ? stream : echo);
  });
  return url;
}

export async function connect(credentials, url) {
  const socket = await open(credentials, url);
  const waiting = [];
  socket.on('message', (data, binary) => waiting.shift()(binary ? data : data.toString()));
  const echo = (value) => new Promise((resolve) => socket.send(value, void waiting.push(resolve)));
  let streaming;
  async function stream(count, onChunk) {
    streaming ??= await open(credentials, `${url}/stream`);
    streaming.send(`${count}`);
    await new Promise((done) => streaming.on('message', (chunk) => (onChunk(chunk), --count || done())));
    streaming.removeAllListeners('message');
  }
  return { text: echo, bytes: echo, stream, close: () => socket.close() };
}
