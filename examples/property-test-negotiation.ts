// States promises about a server, a client and negotiation itself. The first two fail until their rules are fixed.
// Run it with: node --import tsx examples/property-test-negotiation.ts
import fc from 'fast-check';
import { AuthenticationPermission, ClientMinPrincipal, negotiate, type MethodOptions } from 'securecall';
import {
  arbitraries,
  assertClientPromise,
  assertServerPromise,
  BrokenPromiseError,
  createTestPki,
} from 'securecall/testing';

const ALICE = 'spiffe://dev.test/alice';
const GATEWAY = 'spiffe://dev.test/gateway';

function checkBank(transfer: MethodOptions): void {
  assertServerPromise(
    'no anonymous caller reaches transfer',
    { exported: { name: 'Bank', methods: { rates: { allow: 'anyone' }, transfer } }, methods: ['transfer'] },
    ({ caller }) => caller.principals.length > 0,
  );
}

const identity = await (await createTestPki()).identity('alice');

function checkClient(to: string): Promise<void> {
  return assertClientPromise(
    'we never delegate to anyone but the gateway',
    { client: { identity, permissions: [AuthenticationPermission.delegate({ to })] } },
    ({ delegates, server }) => !delegates || server.includes(GATEWAY),
  );
}

async function show(title: string, check: () => unknown): Promise<void> {
  try {
    await check();
    console.log(`${title}: holds\n`);
  } catch (error) {
    if (!(error instanceof BrokenPromiseError)) throw error;
    console.log(`${title}: ${error.message}\n`);
  }
}

// ClientMinPrincipal says nothing about a caller who does not authenticate.
await show('first bank', () => checkBank({ allow: 'anyone', require: [new ClientMinPrincipal([ALICE])] }));
await show('mended bank', () => checkBank({ allow: [ALICE] }));

await show('first client', () => checkClient('spiffe://dev.test/*'));
await show('mended client', () => checkClient(GATEWAY));

await show('preferences change the order of attempts, and never their number', () => {
  const property = fc.property(arbitraries.constraints(), arbitraries.endpoints(), (prefer, endpoints) => {
    return negotiate({ prefer, endpoints, now: 0 }).attempts.length === endpoints.flat().length;
  });
  fc.assert(property);
});
