// securecall with many connections, methods, policy entries, objects, logins or constraints.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { z } from 'zod';
import { ClientMaxPrincipal, ClientMinPrincipal, defineContract, loadPolicy, RemoteRef } from '../../dist/index.js';
import { startGateway } from './logins.mjs';
import { CLIENT, exportEcho, startClient, startServer } from './plain.mjs';

const OWN_NAMES = [CLIENT, 'x500:CN=client,O=Dev', 'dns:localhost'];
const times = (count, make) => Array.from({ length: count }, (_, n) => make(n));
const otherName = (n) => `spiffe://dev.test/other-${n}`;
let server;
let serverCredentials;

export async function serve(credentials) {
  server = await startServer((serverCredentials = credentials));
  return exportEcho(server, { actors: ['spiffe://dev.test/gateway'] }).toJSON();
}

// Each of these runs at the server, and gives the reference to call.

export const objects = (count) =>
  times(count, () => exportEcho(server))
    .at(-1)
    .toJSON();

export function methods(count) {
  const names = [...times(count - 1, (n) => `method${n}`), 'echo'];
  const each = (value) => Object.fromEntries(names.map((name) => [name, value]));
  const contract = defineContract('Many', each({ args: [z.string()], result: z.string() }));
  return server
    .exportObject(
      each((value) => value),
      { contract, allow: [CLIENT] },
    )
    .toJSON();
}

export function constraints(count) {
  const require = times(count / 2, (n) => new ClientMaxPrincipal([...OWN_NAMES, otherName(n)]));
  const prefer = times(count / 2, (n) => new ClientMinPrincipal([otherName(n)]));
  return exportEcho(server, { require, prefer }).toJSON();
}

/** Half of them deny others, and half allow. The caller's is the last. */
export async function policyEntries(count) {
  const deny = times(count / 2, otherName);
  const allow = [...times(count / 2 - 1, (n) => otherName(count + n)), CLIENT];
  const folder = await mkdtemp(join(tmpdir(), 'securecall-bench-'));
  const path = join(folder, 'policy.json');
  await writeFile(path, JSON.stringify({ objects: { Echo: { allow, deny } }, version: 1 }));
  const policy = await loadPolicy(path);
  policy.close();
  await rm(folder, { recursive: true });
  return exportEcho(await startServer(serverCredentials, { policy }), { name: 'Echo' }).toJSON();
}

export async function connect(credentials, reference) {
  const client = await startClient(credentials, { idleTimeoutMs: 3_600_000 });
  const ref = RemoteRef.fromJSON(reference);
  let stub = client.stub(ref);
  await stub.echo('');
  const delegate = await startGateway(credentials, ref);
  const kept = [];
  return {
    text: (value) => stub.echo(value),
    use: (json) => (stub = client.stub(RemoteRef.fromJSON(json))).echo(''),
    async connections(count) {
      for (let n = 0; n < count; n++)
        await (await startClient(credentials, { idleTimeoutMs: 3_600_000 })).stub(ref).echo('');
    },
    async logins(count) {
      for (let n = 0; n < count; n++) {
        kept.push((stub = await delegate()));
        await stub.echo('');
      }
    },
  };
}
