// securecall under each kind of login. All three are called from one gateway process, so that only the login differs.
import { AuthenticationPermission, currentCall, Delegation, loadIdentity, RemoteRef } from '../../dist/index.js';
import { CLIENT, exportEcho, startClient, startServer } from './plain.mjs';

const GATEWAY = 'spiffe://dev.test/gateway';

export async function serve(credentials) {
  const { jwt } = credentials;
  const server = await startServer(credentials, { jwt: [jwt] });
  return exportEcho(server, { allow: [CLIENT, `jwt:${jwt.issuer}#client`], actors: [GATEWAY] }).toJSON();
}

/** Gives a function that has the client delegate once more, and gives the gateway's stub for that login. */
export async function startGateway(credentials, ref) {
  const identity = await loadIdentity(credentials.gateway);
  const gateway = await startServer(credentials, { identity });
  const ledger = (await startClient(credentials, { identity })).stub(ref);
  let delegated;
  const enter = () => void (delegated = currentCall().asCaller(ledger));
  const door = gateway.exportObject({ enter }, { methods: { enter: { require: [Delegation.YES] } } });
  const permissions = [AuthenticationPermission.delegate({ to: GATEWAY, lifetimeMs: 3_600_000 })];
  return async () => {
    await (await startClient(credentials, { permissions, idleTimeoutMs: 3_600_000 })).stub(door).enter();
    return delegated;
  };
}

export async function connect(credentials, reference) {
  const ref = RemoteRef.fromJSON(reference);
  const stubs = {
    certificate: (await startClient(credentials)).stub(ref),
    token: (await startClient(credentials, { identity: undefined, token: credentials.token })).stub(ref),
    delegated: await (await startGateway(credentials, ref))(),
  };
  return Object.fromEntries(Object.entries(stubs).map(([name, stub]) => [name, (value) => stub.echo(value)]));
}
