import { createTRPCClient, createWSClient, wsLink } from '@trpc/client';
import { initTRPC } from '@trpc/server';
import { applyWSSHandler } from '@trpc/server/adapters/ws';
import { WebSocket } from 'ws';
import { mapMethods } from './methods.mjs';
import { listen, socketOptions } from './wss.mjs';

globalThis.WebSocket ??= WebSocket;

export async function serve(credentials) {
  const { sockets, url } = await listen(credentials);
  const t = initTRPC.create();
  const procedures = mapMethods(({ input, output, run }) =>
    t.procedure
      .input(input)
      .output(output)
      .mutation((call) => run(call.input)),
  );
  applyWSSHandler({ wss: sockets, router: t.router(procedures) });
  return url;
}

export function connect(credentials, url) {
  class WithCertificate extends WebSocket {
    constructor(address) {
      super(address, socketOptions(credentials));
    }
  }
  const client = createTRPCClient({ links: [wsLink({ client: createWSClient({ url, WebSocket: WithCertificate }) })] });
  return mapMethods((_, name) => (value) => client[name].mutate(value));
}
