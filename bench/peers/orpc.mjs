// Over its WebSocket adapter.
import { createORPCClient } from '@orpc/client';
import { RPCLink } from '@orpc/client/websocket';
import { os } from '@orpc/server';
import { RPCHandler } from '@orpc/server/ws';
import { mapMethods } from './methods.mjs';
import { listen, open } from './wss.mjs';

export async function serve(credentials) {
  const { sockets, url } = await listen(credentials);
  const handler = new RPCHandler(
    mapMethods(({ input, output, run }) =>
      os
        .input(input)
        .output(output)
        .handler((call) => run(call.input)),
    ),
  );
  sockets.on('connection', (socket) => handler.upgrade(socket));
  return url;
}

export async function connect(credentials, url) {
  const client = createORPCClient(new RPCLink({ websocket: await open(credentials, url) }));
  return mapMethods((_, name) => client[name]);
}
