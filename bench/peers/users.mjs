// A back end that makes a stub for each request, and a service that sees many users over one connection.
import { createLocalJWKSet, jwtVerify } from 'jose';
import {
  AuthenticationPermission,
  currentCall,
  defineContract,
  Delegation,
  Integrity,
  loadIdentity,
  RemoteRef,
  withConstraints,
  withOptions,
} from '../../dist/index.js';
import { createTestIssuer } from '../../dist/testing/index.js';
import { CLIENT, startClient, startServer } from './plain.mjs';

const GATEWAY = 'spiffe://dev.test/gateway';
const IN_FLIGHT = 64;
let issuer;

export async function serve(credentials) {
  issuer = await createTestIssuer();
  const server = await startServer(credentials, { jwt: [issuer.jwt] });
  const who = () => currentCall().caller.claims.sub ?? '';
  return server.exportObject({ who }, { actors: [GATEWAY], methods: { who: {} } }).toJSON();
}

/** Runs `task` for each number below `count`, and gives the process's processor time for each, in microseconds. */
async function costOf(count, task) {
  let next = 0;
  const before = cpu();
  const keepGoing = async () => {
    while (next < count) await task(next++);
  };
  await Promise.all(Array.from({ length: IN_FLIGHT }, keepGoing));
  return (cpu() - before) / count;
}

export function cpu() {
  const { user, system } = process.cpuUsage();
  return user + system;
}

export const tokens = ({ from, count }) =>
  Promise.all(Array.from({ length: count }, (_, n) => issuer.token(String(from + n))));

/** What jose alone takes to verify these tokens. */
export function jose(texts) {
  const keys = createLocalJWKSet(issuer.jwks);
  const checks = { issuer: issuer.issuer, audience: issuer.audience };
  return costOf(texts.length, (n) => jwtVerify(texts[n], keys, checks));
}

/** The `asCaller` of a call from a client that has delegated to this process. */
async function delegation(credentials, identity) {
  let asCaller;
  const enter = () => void ({ asCaller } = currentCall());
  const gateway = await startServer(credentials, { identity });
  const door = gateway.exportObject({ enter }, { allow: [CLIENT], methods: { enter: { require: [Delegation.YES] } } });
  const permissions = [AuthenticationPermission.delegate({ to: GATEWAY, lifetimeMs: 3_600_000 })];
  await (await startClient(credentials, { permissions, idleTimeoutMs: 3_600_000 })).stub(door).enter();
  return asCaller;
}

export async function connect(credentials, reference) {
  const identity = await loadIdentity(credentials.gateway);
  const client = await startClient(credentials, { identity });
  let asCaller;
  const plain = client.stub(RemoteRef.fromJSON(reference));
  const stubs = new Map([[0, plain]]);
  const stubWith = (methods) => {
    const others = Array.from({ length: methods - 1 }, (_, n) => [`method${n}`, {}]);
    const contract = defineContract('Users', { who: { result: ANY_TEXT }, ...Object.fromEntries(others) });
    return stubs.set(methods, client.stub(plain, contract)).get(methods);
  };
  let sessions = [];
  // A session store gives a new string for each request, whose hash the engine has yet to compute.
  const tokenOf = (n) => sessions[n].latin1Slice();
  const ways = {
    kept: (stub) => stub,
    keptAtGateway: (stub) => stub,
    options: (stub) => withOptions(stub, { timeoutMs: 10_000 }),
    constraints: (stub) => withConstraints(stub, { require: [Integrity.YES] }),
    asCaller: (stub) => asCaller(withOptions(stub, { timeoutMs: 10_000 })),
    token: (stub, n) => withOptions(stub, { token: tokenOf(n) }),
    source: (stub, n) => withOptions(stub, { token: () => tokenOf(n) }),
  };
  async function call(stub, expected) {
    if ((await stub.who()) !== expected) throw new Error('a call was served as the wrong user');
  }
  return {
    /** Has these users call once each. Those with `keep` come back. */
    visit({ texts, from, keep }) {
      if (keep) sessions = texts.map((text) => Buffer.from(text));
      return costOf(texts.length, (n) => call(withOptions(plain, { token: texts[n] }), String(from + n)));
    },
    becomeGateway: async () => void (asCaller = await delegation(credentials, identity)),
    perRequest({ way, methods, users, calls }) {
      const stub = stubs.get(methods) ?? stubWith(methods);
      const hasToken = way === 'token' || way === 'source';
      return costOf(calls, (n) => call(ways[way](stub, n % users), hasToken ? String(n % users) : ''));
    },
  };
}

const ANY_TEXT = { '~standard': { version: 1, vendor: 'bench', validate: (value) => ({ value }) } };
