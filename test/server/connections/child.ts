// Servers, or a client, in a process with a small heap. Each message asks for one, and is answered.
import { byReference, createClient, createServer, loadIdentity, loadTrust, RemoteRef } from 'securecall';

const held: { release(): void; args: unknown[] }[] = [];
let spins = 0;
const service = {
  echo: (value) => value,
  count: (...args) => args.length,
  bytes: (size) => new Uint8Array(size),
  hold: (...args) => new Promise<void>((release) => held.push({ release, args })),
  readOne: (stream) => stream.next().then(() => service.hold(stream)),
  held: () => held.length,
  release: () => held.splice(0).forEach(({ release }) => release()),
  lend: () => byReference(() => 'lent'),
  async *endless() {
    for (;;) yield new Uint8Array(60_000);
  },
  spin() {
    for (const end = performance.now() + 2; performance.now() < end;);
    return ++spins;
  },
  heapUsed: () => (gc!(), process.memoryUsage().heapUsed),
  spins: () => spins,
};
const methods = Object.fromEntries(Object.keys(service).map((name) => [name, { allow: 'anyone' }]));

async function serve({ caPem, pems, options }) {
  const server = await createServer({ trust: await loadTrust(caPem), identity: await loadIdentity(pems), ...options });
  const impl = {
    ...service,
    stats: () => server.stats(),
    guarded: () => 'let in',
    bytesInTurn: async (size) => new Uint8Array(size),
  };
  return server
    .exportObject(impl, {
      methods: {
        ...methods,
        stats: { allow: 'anyone' },
        guarded: {},
        bytesInTurn: { allow: 'anyone', concurrency: 1 },
      },
    })
    .toJSON();
}

async function call({ caPem, reference }) {
  const client = createClient({ trust: await loadTrust(caPem) });
  const outcome = await client
    .stub(RemoteRef.fromJSON(reference))
    .ask()
    .then(
      (result) => ({ result }),
      ({ code, reason, outcome }) => ({ code, reason, outcome }),
    );
  await client.close();
  return outcome;
}

process.on('disconnect', () => process.exit());
process.on('message', async (request) => process.send!(await (request.reference ? call : serve)(request)));
process.send!('loaded');
