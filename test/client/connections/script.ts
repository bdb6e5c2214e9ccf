// A script that makes its calls and never closes its client. Its settings come on standard input.
import { json } from 'node:stream/consumers';
import { createClient, loadTrust, RemoteRef } from 'securecall';

const { caPem, token, reference, dead } = await json(process.stdin);
// Long enough that a timer or socket which held the process would hold it past the end of the test.
const patience = { timeoutMs: 3_600_000, connectTimeoutMs: 3_600_000, idleTimeoutMs: 3_600_000 };
const client = createClient({ trust: await loadTrust(caPem), token, ...patience });
const stub = client.stub(RemoteRef.fromJSON(reference));

console.log(await stub.slow());
console.log(await stub.cut().catch((error) => error.code));
console.log(await stub.slow());
for await (const item of stub.count()) console.log(item);
const nowhere = client.stub(RemoteRef.fromJSON({ ...reference, endpoints: [dead] }));
for (let round = 0; round < 2; round++) console.log(await nowhere.slow().catch((error) => error.code));
