// Node's client cannot change its certificate on an open connection, and Python's can.
import { execFile } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { loadTrust } from 'securecall';
import { expect, it, onTestFinished } from 'vitest';
import { ca, extension, leaf, oid, sequence } from '../certificates/mint.js';
import { serveHttp, sharedPort } from '../http/caller.js';
import { describeWith, works } from '../support/programs.js';
import { mirror } from '../support/world.js';

const CLIENT = `
import http.client, ssl, sys
def context(pem):
    made = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    made.check_hostname, made.verify_mode, made.maximum_version = False, ssl.CERT_NONE, ssl.TLSVersion.TLSv1_2
    made.options |= ssl.OP_NO_TICKET
    made.load_cert_chain(pem)
    return made
connection = http.client.HTTPSConnection('127.0.0.1', int(sys.argv[1]), context=context(sys.argv[2]))
connection.connect()
connection.sock.context = context(sys.argv[3])
connection.request('GET', '/renegotiate')
connection.getresponse().read()
connection.request('POST', '/S/whoami', '[]', {'Content-Type': 'application/json'})
print(connection.getresponse().read().decode())
`;

describeWith('python3', works('python3', '-c', 'import ssl'), 'renegotiation on a shared port', () => {
  it('does not pass off a certificate that OpenSSL refused as the one that it accepted', async () => {
    const root = ca(undefined, 'Root');
    const forServersOnly = extension('2.5.29.37', sequence(oid('1.3.6.1.5.5.7.3.1')));
    const folder = await mkdtemp(join(tmpdir(), 'securecall-'));
    onTestFinished(() => rm(folder, { recursive: true }));
    const pems = [leaf(root, 'mallory'), leaf(root, 'bank', [forServersOnly])].map(({ pem, key }) => pem + key);
    const files = pems.map((_, index) => join(folder, `${index}.pem`));
    await Promise.all(files.map((file, index) => writeFile(file, pems[index])));

    const asking = { requestCert: true, rejectUnauthorized: false };
    const renegotiate = ({ socket }, response) => socket.renegotiate(asking, () => response.end());
    const https = await sharedPort(renegotiate, { ca: root.pem });
    const { server } = await serveHttp(mirror(), {}, { server: https, trust: await loadTrust(root.pem) });
    const { stdout } = await promisify(execFile)('python3', ['-c', CLIENT, String(server.port), ...files]);
    expect(JSON.parse(stdout)).toMatchObject({ status: 401, reason: 'certificate-untrusted' });
  });
});
