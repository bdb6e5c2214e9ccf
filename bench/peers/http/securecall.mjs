// Default options and an allow list. It alone looks at who is calling.
import { defineContract } from '../../../dist/index.js';
import { CLIENT, startServer } from '../plain.mjs';
import { caller, mapSchemas } from './shared.mjs';

export async function serve(credentials) {
  const server = await startServer(credentials, { http: true });
  const contract = defineContract(
    'Echo',
    mapSchemas((schema) => ({ args: [schema], result: schema })),
  );
  server.exportObject(
    mapSchemas(() => (value) => value),
    { contract, service: true, allow: [CLIENT] },
  );
  return server.port;
}

export const connect = (credentials, port) =>
  caller(credentials, port, { prefix: '/Echo/', wrap: (value) => [value], unwrap: ({ result }) => result });
