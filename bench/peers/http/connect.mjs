// Connect's own protocol, with JSON.
import { connectNodeAdapter } from '@connectrpc/connect-node';
import { Bench } from '../protobuf.mjs';
import { caller, listen, schemas } from './shared.mjs';

export function serve(credentials) {
  const echo = {
    text: ({ text }) => ({ text: schemas.text.parse(schemas.text.parse(text)) }),
    nested: (orders) => schemas.nested.parse(schemas.nested.parse(orders)),
  };
  const options = { routes: (router) => router.service(Bench, echo), jsonOptions: { alwaysEmitImplicit: true } };
  return listen(credentials, connectNodeAdapter(options));
}

export const connect = (credentials, port) =>
  caller(credentials, port, {
    prefix: '/Bench/',
    wrap: (value, name) => (name === 'text' ? { text: value } : value),
    unwrap: (message, name) => (name === 'text' ? message.text : message),
  });
