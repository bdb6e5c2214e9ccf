// Default options, a contract and an allow list.
import { defineContract, RemoteRef } from '../../dist/index.js';
import { mapMethods } from './methods.mjs';
import { CLIENT, startClient, startServer } from './plain.mjs';

const contract = defineContract(
  'Bench',
  mapMethods(({ input, output }) => ({ args: [input], result: output })),
);

export async function serve(credentials) {
  const server = await startServer(credentials);
  return server
    .exportObject(
      mapMethods(({ run }) => run),
      { contract, allow: [CLIENT] },
    )
    .toJSON();
}

export async function connect(credentials, reference) {
  return (await startClient(credentials)).stub(RemoteRef.fromJSON(reference), contract);
}
