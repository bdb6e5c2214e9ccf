// Feeds damaged and outsized input to each parser, under the heap cap that parser-fuzz.long.test.ts sets.
// An error that is not a RemoteError ends the process, and so does an input that takes too long.
import { setImmediate as nextTurn } from 'node:timers/promises';
import fc from 'fast-check';
import { CompactSign } from 'jose';
import { loadIdentity } from '../../../src/credentials/certificates/identity.js';
import { describeChain } from '../../../src/credentials/certificates/peer.js';
import { loadTrust } from '../../../src/credentials/certificates/trust.js';
import { verifyGrant } from '../../../src/credentials/grants/verify.js';
import { RemoteError } from '../../../src/errors.js';
import { parsePolicy } from '../../../src/policy/parse.js';
import * as mint from './mint.js';
import { altNames, ca, certificate, crl, der, dns, extension, leaf, oid, sequence, uri } from './mint.js';

const [seed, numRuns] = process.argv.slice(2).map(Number);
// Processor time, which a busy machine does not stretch. It is far above what any input takes, and far below what
// a quadratic step would take on the outsized ones.
const MAX_CPU_MS = 4000;
const MIB = 2 ** 20;

const root = ca(undefined, 'Root');
const alice = leaf(root, 'alice');
const { privateKey } = (await loadIdentity({ cert: alice.chain, key: alice.key })).current;
const part = crl(root, [], { extensions: [mint.scope({ url: 'http://ca.test/1' })] });
const trust = await loadTrust(root.pem, { crl: part, trustDomains: { 'partner.test': ca(undefined, 'Partner').pem } });
const filled = (unit, size) => Buffer.alloc(size - (size % unit.length), unit);
const nested = (depth) => Array.from({ length: depth }).reduce((inner) => sequence(inner), sequence());
const claims = (more = {}) => {
  const nbf = Math.floor(Date.now() / 1000);
  const terms = { v: 1, jti: 'a'.repeat(16), nbf, exp: nbf + 3600, delegate: ['dns:a.test'], hops: 0 };
  return JSON.stringify({ ...terms, servers: ['x500:CN=a,O=b', 'spiffe://dev.test/*'], ...more });
};
const POLICY = `objects:
  Bank: &bank # tellers
    allow: ['x500:CN=a,O=b', spiffe://dev.test/tellers/*]
    methods: { pay: { require: [Delegation.YES, { ClientMinPrincipalType: [x500] }] } }
  Shop: *bank
client: { permissions: [connect: { to: 'dns:a.test' }] }
version: 1`;

const targets = {
  // Signed after the damage, so that the claims are reached.
  grant: {
    samples: [claims()],
    outsized: [
      '['.repeat(90_000),
      ...['CN=a,', ' ', '\\', '"', '+a=', '#0'].map((unit) =>
        claims({ servers: Array(20).fill(`x500:CN=a${filled(unit, 2000)}`) }),
      ),
    ],
    async parse(payload) {
      const header = { alg: 'ES256', typ: 'securecall-grant+jwt', x5c: [alice.raw.toString('base64')] };
      await verifyGrant(
        [await new CompactSign(payload).setProtectedHeader(header).sign(privateKey)],
        trust,
        Date.now(),
        0,
      );
    },
  },
  // As a subject, and as each extension that holds names or policies, in a certificate that the root has signed.
  names: {
    samples: [
      mint.nameOf('Jürgen, "J"'),
      sequence(uri('spiffe://dev.test/a'), dns('*.a.test'), der(0x81, 'a@a.test'), der(0xa4, mint.nameOf('a'))),
      sequence(sequence(der(0xa0, der(0xa0, uri('http://ca.test/1'))), der(0x81, Buffer.of(1, 0x60)))),
      sequence(sequence(oid('1.2.3'), oid('1.2.4'))),
    ],
    outsized: [
      nested(2000),
      mint.nameOf(' '.repeat(60_000)),
      sequence(filled(dns('a.b'), 48_000)),
      sequence(filled(der(0x31, sequence(oid('2.5.4.3'), der(12, 'a'))), 24_000)),
      sequence(der(0x31, sequence(der(6, Buffer.alloc(60_000, 0xff), Buffer.of(1)), der(12, 'a')))),
      sequence(sequence(der(6, Buffer.alloc(60_000, 0xff), Buffer.of(1)))),
      sequence(der(2, Buffer.alloc(60_000, 0x7f))),
      ...['/a', '/.', 'a:', '@'].map((unit) =>
        sequence(uri(`spiffe://a${filled(unit, 30_000)} `), der(0x81, filled(unit, 30_000))),
      ),
    ],
    parse(value) {
      const shapes = ['2.5.29.17', '2.5.29.31', '2.5.29.32'].map((id) =>
        certificate(root, 'a', [extension(id, value)], { keys: alice }),
      );
      const errors = [...shapes, certificate(root, 'a', [], { keys: alice, subject: value })].flatMap(({ raw }) => {
        try {
          trust.validate(trust.named(describeChain([raw])), Date.now());
          return [];
        } catch (error) {
          return [error];
        }
      });
      const crash = errors.find((error) => !(error instanceof RemoteError));
      if (crash || errors.length > 1) throw crash ?? errors[0];
    },
  },
  // Of a CA that the trust lacks, so that no signature stands between the damage and the parser.
  crl: {
    samples: [
      crl(ca(root, 'Branch'), [alice, { serial: 'ff', reason: mint.HOLD }], {
        extensions: [mint.scope({ url: 'a:b', reasons: [0x60, 0] })],
      }),
    ],
    outsized: [
      crl(root, [filled(mint.entry({ serial: '01' }), MIB)]),
      crl(root, [{ serial: '7f'.repeat(MIB) }]),
      crl(root, [filled(sequence(), MIB)]),
      crl(root, [], { extensions: [extension('2.5.29.28', nested(2000))] }),
      crl(root, [], { extensions: [extension('1.2.3', filled(sequence(), MIB))] }),
      filled(part, 4 * MIB),
      sequence(filled(sequence(), MIB / 4)),
      filled(Buffer.of(0x30, 0x80), MIB),
      filled('-----BEGIN X509 CRL-----', MIB),
    ],
    parse: (bytes) => loadTrust(root.pem, { crl: bytes }),
  },
  jks: {
    samples: [mint.jks([root, alice], 'changeit')],
    outsized: [
      mint.jks(Array(20_000).fill({ raw: Buffer.alloc(0) }), ''),
      Buffer.concat([
        Buffer.from(`feedfeed00000001ffffffff00000001${'00'.repeat(14)}ffffffff`, 'hex'),
        Buffer.alloc(MIB),
      ]),
    ],
    parse: (bytes) => loadTrust(bytes),
  },
  bundle: {
    samples: [JSON.stringify({ keys: [mint.bundleKey(root)] })],
    outsized: [
      `{"keys":${'['.repeat(MIB / 2)}`,
      `{${' '.repeat(MIB)}`,
      `{"keys":[${'{"use":"x509-svid","x5c":[""]},'.repeat(30_000)}0]}`,
    ],
    parse: (bytes) => loadTrust(bytes),
  },
  policy: {
    samples: [POLICY, '{ // rules\n"version": 1, /* all */ "objects": { "Bank": { "allow": ["dns:a.test"] } } }'],
    outsized: ['/*', '/* ', '"\\', '//\n', ', ', '\u2028', 'a ', '&a ', '{'].map(
      (unit) => `#\n${filled(Buffer.from(unit), MIB / 2)}`,
    ),
    parse: (bytes) => parsePolicy(bytes.toString(), 'policy'),
  },
};

const bytes = fc.oneof(
  fc.uint8Array({ maxLength: 3 }),
  fc
    .constantFrom('', '\x00', '\x80', '\xff', '\x84\xff\xff\xff\xff', '\x30\x80', ...'"[{:,\\/*&\n')
    .map((text) => Buffer.from(text, 'latin1')),
);
const edits = fc.array(fc.record({ at: fc.nat(), cut: fc.nat(3), put: bytes, overwrites: fc.boolean() }), {
  minLength: 1,
  maxLength: 3,
});

function damaged(sample, changes) {
  return changes.reduce((all, { at, cut, put, overwrites }) => {
    const start = at % all.length;
    return Buffer.concat([all.subarray(0, start), put, all.subarray(start + (overwrites ? put.length : cut))]);
  }, Buffer.from(sample));
}

async function outcomeOf(name, parse, input) {
  const before = process.cpuUsage();
  let outcome = 'taken';
  try {
    await parse(input);
  } catch (error) {
    if (!(error instanceof RemoteError))
      throw new Error(`${name} crashed on ${input.toString('hex', 0, 2000)}`, { cause: error });
    outcome = 'refused';
  }
  const cpuMs = process.cpuUsage(before).user / 1000;
  if (cpuMs > MAX_CPU_MS) throw new Error(`${name} took ${cpuMs} ms on ${input.toString('hex', 0, 100)}`);
  return outcome;
}

async function heapInUse() {
  await nextTurn();
  gc!();
  return process.memoryUsage().heapUsed;
}

const outcomes = {};
for (const [name, { samples, outsized, parse }] of Object.entries(targets)) {
  const cases = fc
    .sample(edits, { seed, numRuns })
    .map((changes, run) => damaged(samples[run % samples.length], changes));
  outcomes[name] = { taken: 0, refused: 0 };
  for (const input of [...samples, ...cases, ...outsized])
    outcomes[name][await outcomeOf(name, parse, Buffer.from(input))]++;
}

// Strangers' certificates, each with thousands of names, must leave nothing behind.
const before = await heapInUse();
for (let stranger = 0; stranger < 8; stranger++) {
  const names = Array.from({ length: 4000 }, (_, index) => dns(`${stranger}-${index}.test`));
  const peer = describeChain([certificate(undefined, 'stranger', [altNames(names)]).raw]);
  if (trust.validate(trust.named(peer), Date.now()).ok) throw new Error('a stranger was admitted');
}
console.log(JSON.stringify({ outcomes, keptBytes: (await heapInUse()) - before }));
