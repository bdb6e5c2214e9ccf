// Keys, certificates, CRLs and policies. They are made and loaded once, and every seed switches among them.
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import type * as securecall from 'securecall';
import { createTestIssuer, createTestPki } from 'securecall/testing';
import { EPOCH } from './machine/loop.js';

export type Library = typeof securecall;
export type Credentials = Awaited<ReturnType<typeof loadCredentials>>;

const DAY_MS = 86_400_000;
const HOLDERS = ['alice', 'bob', 'shop', 'kiosk', 'bank', 'gateway'] as const;
export type Holder = (typeof HOLDERS)[number];
/** The first two certificates of each holder outlast a simulation. The others expire while the faults go on. */
const LIFETIMES_MS = [DAY_MS, DAY_MS + 1000, 1000, 3000];

// Ed25519 signatures have one length, so messages are as long in one process as in the next.
const pki = await createTestPki({ keyType: 'ed25519' });
export const issuer = await createTestIssuer({ algorithm: 'EdDSA' });
/** The issuer of the shop's members, whose tokens count only through the certificate of the shop or of the gateway. */
export const membersIssuer = await createTestIssuer({ algorithm: 'EdDSA', issuer: 'https://shop.test' });
export const issuerOf = (subject: string) => (subject.startsWith('member') ? membersIssuer : issuer);
export const principalOf = (subject: string) => issuerOf(subject).principal(subject);
export const spiffeId = (name: string) => `spiffe://dev.test/${name}`;

const hostsOf = (name: string) => ['', '-1', '-2', '-3'].map((replica) => `${name}${replica}.test`);
const pems = await byName(HOLDERS, (name) =>
  Promise.all(LIFETIMES_MS.map((ms) => pki.issue(name, { hosts: hostsOf(name), notAfter: EPOCH + ms }))),
);

/** Whom each version of the CRL lists. */
export const CRLS: readonly (readonly Holder[])[] = [[], ['alice'], ['bob', 'shop'], ['gateway']];

/** The bank's rules in each version of its policy, and whom they keep out. */
export const POLICIES: readonly { rules: object; refuses(names: readonly string[]): boolean }[] = [
  { rules: {}, refuses: () => false },
  ...[spiffeId('alice'), spiffeId('bob'), issuer.principal('carol')].map((name) => ({
    rules: { deny: [name] },
    refuses: (names: readonly string[]) => names.includes(name),
  })),
  { rules: { actors: [] }, refuses: (names) => names.includes(spiffeId('gateway')) },
  {
    rules: { require: [{ ClientMinPrincipalType: ['x500'] }] },
    refuses: (names) => names.some((name) => name.startsWith('jwt:')),
  },
];

/** Each release of the library takes only what it has loaded itself. */
export async function loadCredentials(library: Library) {
  const identities = await byName(HOLDERS, (name) => Promise.all(pems[name].map((pem) => library.loadIdentity(pem))));
  const trusts = await Promise.all(
    CRLS.map(async (holders) => {
      const revoked = holders.flatMap((name) => pems[name].map(({ cert }) => cert));
      return library.loadTrust(pki.caPem, { crl: await pki.crl(revoked, { nextUpdate: EPOCH + DAY_MS }) });
    }),
  );
  const folder = await mkdtemp(join(tmpdir(), 'securecall-simulation-'));
  const policies: securecall.Policy[] = [];
  for (const { rules } of POLICIES) {
    const file = join(folder, 'policy.json');
    await writeFile(file, JSON.stringify({ objects: { Bank: rules }, version: 1 }));
    policies.push(await library.loadPolicy(file, { watch: false }));
  }
  await rm(folder, { recursive: true });
  return { identities, trusts, policies };
}

/** An identity, trust or policy that changes as if its file had been replaced, without the wait for a disk. */
export class Reloadable<T extends object> {
  /** What the library is given. */
  readonly value: T;
  readonly #listeners = new Set<() => void>();

  constructor(
    readonly versions: readonly T[],
    public version = 0,
  ) {
    const nothing = () => () => undefined;
    // All seeds share the versions, so no server may register itself with one.
    const own = { onChange: this.#onChange, vet: nothing, claim: nothing, unclaimed: () => [] };
    this.value = new Proxy(Object.create(Object.getPrototypeOf(versions[0])), {
      get: (_target, name) => {
        const member = Object.hasOwn(own, name) ? own[name] : this.current[name];
        return typeof member === 'function' ? member.bind(this.current) : member;
      },
    });
  }

  get current(): T {
    return this.versions[this.version]!;
  }

  change(version: number): void {
    if (version === this.version) return;
    this.version = version;
    for (const listener of [...this.#listeners]) listener();
  }

  readonly #onChange = (listener: () => void) => {
    this.#listeners.add(listener);
    return () => void this.#listeners.delete(listener);
  };
}

async function byName<Name extends string, T>(names: readonly Name[], make: (name: Name) => Promise<T>) {
  const entries = await Promise.all(names.map(async (name) => [name, await make(name)]));
  return Object.fromEntries(entries) as Record<Name, T>;
}
