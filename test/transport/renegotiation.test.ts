// Node's client cannot change its certificate on an open connection, and Python's can.
import { execFile } from 'node:child_process';
import { mkdtemp, rm, writeFile } from 'node:fs/promises';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import tls from 'node:tls';
import { promisify } from 'node:util';
import { loadTrust } from 'securecall';
import { expect, it, onTestFinished } from 'vitest';
import { ca, extension, leaf, oid, sequence } from '../credentials/certificates/mint.js';
import { serveHttp, sharedPort } from '../server/http/caller.js';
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
connection.auto_open = False
for step in sys.argv[3:]:
    if step == 'h2c':
        connection.request('GET', '/', headers={'Connection': 'Upgrade', 'Upgrade': 'h2c'})
    else:
        connection.sock.context = context(step)
        connection.request('GET', '/renegotiate')
    connection.getresponse().read()
connection.request('POST', '/S/whoami', '[]', {'Content-Type': 'application/json'})
print(connection.getresponse().read().decode())
`;

describeWith('python3', works('python3', '-c', 'import ssl'), 'renegotiation on a shared port', () => {
  it.each([
    ['as the one that it accepted', ['good', 'refused']],
    ['through an upgrade that is served as an ordinary request', ['good', 'refused', 'h2c']],
    ['by showing it first and last', ['refused', 'good', 'refused']],
  ])('does not pass off a certificate that OpenSSL refused %s', async (_, steps) => {
    // Node allows only a few renegotiations in ten minutes, and a caller can wait.
    const { CLIENT_RENEG_LIMIT } = tls;
    tls.CLIENT_RENEG_LIMIT = 10;
    onTestFinished(() => void Object.assign(tls, { CLIENT_RENEG_LIMIT }));
    const root = ca(undefined, 'Root');
    const forServersOnly = extension('2.5.29.37', sequence(oid('1.3.6.1.5.5.7.3.1')));
    const folder = await mkdtemp(join(tmpdir(), 'securecall-'));
    onTestFinished(() => rm(folder, { recursive: true }));
    const certificates = { good: leaf(root, 'mallory'), refused: leaf(root, 'bank', [forServersOnly]) };
    for (const [name, { pem, key }] of Object.entries(certificates)) await writeFile(join(folder, name), pem + key);

    const asking = { requestCert: true, rejectUnauthorized: false };
    const application = ({ url, socket }, response) =>
      url === '/renegotiate' ? socket.renegotiate(asking, () => response.end()) : response.end();
    const https = await sharedPort(application, { ca: root.pem });
    const { server } = await serveHttp(mirror(), {}, { server: https, trust: await loadTrust(root.pem) });
    const { stdout } = await promisify(execFile)('python3', ['-c', CLIENT, String(server.port), ...steps], {
      cwd: folder,
    });
    expect(JSON.parse(stdout)).toMatchObject({ status: 401, reason: 'certificate-untrusted' });
  });
});
