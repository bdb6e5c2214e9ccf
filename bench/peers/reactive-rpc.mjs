// Its own WebSocket server, with compact messages in CBOR, the fastest of its forms here. Its client would hold a
// call back for up to 10 ms to fill a batch, so here a batch leaves at the end of the tick.
import { once } from 'node:events';
import { createServer } from 'node:https';
import { CborJsonValueCodec } from '@jsonjoy.com/json-pack/lib/codecs/cbor.js';
import { CompactRpcMessageCodec } from '@jsonjoy.com/reactive-rpc/lib/common/codec/compact/index.js';
import { RpcCodec } from '@jsonjoy.com/reactive-rpc/lib/common/codec/RpcCodec.js';
import { ApiRpcCaller } from '@jsonjoy.com/reactive-rpc/lib/common/rpc/caller/ApiRpcCaller.js';
import { StreamingRpcClient } from '@jsonjoy.com/reactive-rpc/lib/common/rpc/client/StreamingRpcClient.js';
import { Http1Server } from '@jsonjoy.com/reactive-rpc/lib/server/http1/Http1Server.js';
import { RpcServer } from '@jsonjoy.com/reactive-rpc/lib/server/http1/RpcServer.js';
import { Writer } from '@jsonjoy.com/util/lib/buffers/Writer.js';
import { checked, mapMethods } from './methods.mjs';
import { open, serverTls } from './wss.mjs';

export async function serve(credentials) {
  const server = createServer(serverTls(credentials));
  const http1 = new Http1Server({ server });
  const api = mapMethods((_, name) => ({ isStreaming: false, call: checked[name] }));
  new RpcServer({ http1, caller: new ApiRpcCaller({ api }) }).enableWsRpc();
  await http1.start();
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return `wss://127.0.0.1:${server.address().port}/rx`;
}

export async function connect(credentials, url) {
  const cbor = new CborJsonValueCodec(new Writer());
  const codec = new RpcCodec(new CompactRpcMessageCodec(), cbor, cbor);
  const socket = await open(credentials, url, codec.specifier());
  const client = new StreamingRpcClient({ send: (batch) => socket.send(codec.encode(batch, cbor)), bufferSize: 48 });
  socket.on('message', (data) => client.onMessages(codec.decode(data, cbor)));
  let isFlushDue = false;
  const flush = () => {
    isFlushDue = false;
    client.buffer.flush();
  };
  return mapMethods((_, name) => (value) => {
    if (!isFlushDue) process.nextTick(flush);
    isFlushDue = true;
    return client.call(name, value);
  });
}
