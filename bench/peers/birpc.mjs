import { createBirpc } from 'birpc';
import { checked, mapMethods } from './methods.mjs';
import { listen, open } from './wss.mjs';

const over = (socket) => ({
  post: (data) => socket.send(data),
  on: (receive) => socket.on('message', receive),
  serialize: (value) => JSON.stringify(value),
  deserialize: (data) => JSON.parse(data),
});

export async function serve(credentials) {
  const { sockets, url } = await listen(credentials);
  sockets.on('connection', (socket) => createBirpc(checked, over(socket)));
  return url;
}

export async function connect(credentials, url) {
  const rpc = createBirpc({}, over(await open(credentials, url)));
  return mapMethods((_, name) => rpc[name]);
}
