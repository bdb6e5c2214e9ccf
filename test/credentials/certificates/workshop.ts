import { execFileSync, spawnSync } from 'node:child_process';
import { generateKeyPairSync, X509Certificate } from 'node:crypto';
import { mkdirSync, mkdtempSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { afterAll } from 'vitest';
import { describeChain } from '../../../src/credentials/certificates/peer.js';
import { works } from '../../support/programs.js';

export const hasOpenssl = works('openssl', 'version');
// From 3.2 on, openssl makes a certificate of version 1 only if `req` is asked for one.
const hasVersion1Option = spawnSync('openssl', ['req', '-help']).output?.join('').includes('-x509v1');
export const DAY = 86_400_000;

export const pemsIn = (text) => text.match(/-----BEGIN [^]+?-----END [A-Z0-9 ]+-----\n/g);
export const peerFrom = (...pems) => describeChain(pems.flatMap(pemsIn).map((pem) => new X509Certificate(pem).raw));
export const reasonOf = (standing) => (standing.ok ? 'ok' : standing.reason);
export const failureOf = (promise) =>
  promise.then(
    () => Promise.reject(new Error('expected a failure')),
    (error) => error,
  );

export function recordingLogger() {
  const lines = [];
  const record = (level) => (fields, message) => lines.push({ level, ...fields, message });
  return { lines, debug: record('debug'), info: record('info'), warn: record('warn'), error: record('error') };
}

const P256 = 'P-256';
const PEM_KEYS = {
  publicKeyEncoding: { type: 'spki', format: 'pem' },
  privateKeyEncoding: { type: 'pkcs8', format: 'pem' },
};
export const CA = ['basicConstraints=critical,CA:TRUE', 'keyUsage=critical,keyCertSign,cRLSign'];

/** A scratch folder for one test file, and openssl working in it. */
export function workshop() {
  const folder = mkdtempSync(join(tmpdir(), 'securecall-'));
  afterAll(() => rmSync(folder, { recursive: true, force: true }));
  let count = 0;
  const path = (name) => join(folder, name);
  const read = (name) => readFileSync(path(name), 'utf8');
  const write = (name, content) => {
    mkdirSync(dirname(path(name)), { recursive: true });
    writeFileSync(path(name), content);
    return path(name);
  };
  const run = (program, words, ...more) =>
    execFileSync(program, [...words.split(' '), ...more], { cwd: folder, stdio: ['ignore', 'pipe', 'pipe'] });
  const openssl = (words, ...more) => run('openssl', words, ...more);

  /** A certificate by openssl; self-signed without an issuer. `key` is an algorithm, or a certificate to share it with. */
  function certify({ issuer = undefined, subject = undefined, extensions = [], key = P256, days = 30, args = [] }) {
    const id = `c${++count}`;
    const keyFile = key.keyFile ?? `${id}.key`;
    if (key === P256) write(keyFile, generateKeyPairSync('ec', { namedCurve: 'P-256', ...PEM_KEYS }).privateKey);
    else if (!key.keyFile) openssl(`genpkey -out ${keyFile} -algorithm ${key}`);
    write('req.cnf', '[req]\ndistinguished_name=dn\nstring_mask=utf8only\n[dn]\n');
    subject ??= `/O=Dev/CN=${id}`;
    openssl(`req -new -config req.cnf -utf8 -key ${keyFile} -out ${id}.csr -subj`, subject);
    write(`${id}.ext`, extensions.join('\n'));
    const signer = issuer ? `-CA ${issuer.file} -CAkey ${issuer.keyFile}` : `-signkey ${keyFile}`;
    const extensionFile = extensions.length > 0 ? ['-extfile', `${id}.ext`] : [];
    const isVersion1Root = hasVersion1Option && !issuer && extensions.length === 0;
    const signing = isVersion1Root ? `req -x509v1 -config req.cnf -key ${keyFile}` : `x509 -req ${signer}`;
    const command = `${signing} -in ${id}.csr -set_serial ${127 + count} -days ${days} -out ${id}.crt`;
    openssl(command, ...extensionFile, ...args);
    return { file: `${id}.crt`, keyFile, subject, pem: read(`${id}.crt`) };
  }

  /** A CRL by openssl, in PEM. */
  function revoke(issuer, revoked, { extensions = [], args = [], days = 7 } = {}) {
    const rows = revoked.map(({ pem }) => new X509Certificate(pem).serialNumber);
    const row = (serial) => `R\t491231000000Z\t200101000000Z,keyCompromise\t${serial}\tunknown\t/CN=${serial}\n`;
    write('index.txt', rows.map(row).join(''));
    const settings = ['[ca]', 'default_ca=own', '[own]', 'database=index.txt', 'default_md=default'];
    write('ca.cnf', [...settings, '[crl]', 'authorityKeyIdentifier=keyid', ...extensions].join('\n'));
    const signer = `-cert ${issuer.file} -keyfile ${issuer.keyFile}`;
    return String(openssl(`ca -gencrl -config ca.cnf -crlexts crl -crldays ${days} ${signer}`, ...args));
  }

  /** Whether `openssl verify` accepts a client's chain, which is given from the leaf to the root. */
  function opensslAccepts(chain, at, crls = []) {
    write('untrusted.pem', chain.map(({ pem }) => pem).join(''));
    write('trusted.pem', chain.at(-1).pem + crls.join(''));
    const words = `verify -no-CApath -CAfile trusted.pem -untrusted untrusted.pem -purpose sslclient -auth_level 2`;
    const more = ['-attime', String(Math.floor(at / 1000)), ...(crls.length > 0 ? ['-crl_check_all'] : [])];
    return spawnSync('openssl', [...words.split(' '), ...more, chain[0].file], { cwd: folder }).status === 0;
  }

  return { path, read, write, run, openssl, certify, revoke, opensslAccepts };
}
