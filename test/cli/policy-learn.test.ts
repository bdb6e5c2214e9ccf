import { gzipSync } from 'node:zlib';
import { pino } from 'pino';
import { describe, expect, it } from 'vitest';
import { parse } from 'yaml';
import { mayDelegate, startGateway, startLedger, stubOf } from '../credentials/grants/scene.js';
import { policyWith, verdict } from '../policy/files.js';
import { id, issuer } from '../support/world.js';
import { HOSTILE, securecall, start, UNPRINTABLE, write } from './command.js';

const certificate = (name) => [`x500:CN=${name},O=Dev`, id(name), 'dns:localhost'];
const event = (principals, more = {}) => ({
  ...{ time: '2030-01-01T00:00:00.000Z', peer: '127.0.0.1:1', principals, actors: [] },
  ...{ object: 'Bank', method: 'pay', decision: 'allowed', ...more },
});
const logOf = (...records) => records.map((record) => `${JSON.stringify(record)}\n`).join('');
const learn = (input, ...args) => start(['policy', 'learn', args], { input }).ended;
const payIn = ({ stdout }) => parse(stdout).objects.Bank.methods.pay;

describe('policy learn', () => {
  it("turns a real server's log into a file that admits the calls seen, in shadow and in force, and no others", async () => {
    const token = { token: await issuer.token('carol') };
    async function traffic(ledger) {
      const gateway = await startGateway(ledger);
      await (await stubOf('alice', gateway, mayDelegate())).whoami();
      await (await stubOf('bob', ledger)).audit();
      await (await stubOf(undefined, ledger, token)).audit();
      await verdict((await stubOf('eve', ledger)).audit());
      return gateway;
    }
    const exported = { deny: [id('eve')] };
    let log = '';
    const logger = pino({}, { write: (line) => (log += line) });
    await traffic(await startLedger({ exported, server: { logger, audit: (audit) => logger.info({ audit }) } }));

    const { code, stdout, stderr } = await securecall('policy', 'learn', write('audit.log', log));
    expect([code, stderr]).toEqual([0, '']);
    expect(stdout.split('\n').filter((line) => /^[^#]/.test(line))).toEqual([
      'objects:',
      '  ledger:',
      '    allow: []',
      '    actors: []',
      '    methods:',
      '      audit:',
      '        allow:',
      "          - 'jwt:https://issuer.test#carol'",
      "          - 'spiffe://dev.test/bob'",
      '      whoami:',
      '        allow:',
      "          - 'spiffe://dev.test/alice'",
      '        actors:',
      "          - 'spiffe://dev.test/gateway'",
      'version: 1',
    ]);

    const { policy } = await policyWith(stdout);
    const shadowed = await startLedger({ exported, server: { shadowPolicy: policy } });
    await traffic(shadowed);
    expect(shadowed.events.filter(({ decision }) => decision === 'would-refuse')).toEqual([]);
    const locked = await startLedger({ server: { policy } });
    const gateway = await traffic(locked);
    await verdict((await stubOf('bob', gateway, mayDelegate())).audit());
    await verdict((await stubOf('bob', locked)).claims());
    expect(locked.refusals()).toEqual(['not-allowed', 'actor-not-allowed', 'not-allowed']);
  });

  it('gives the same file however the log was kept', async () => {
    const events = [event(certificate('älice')), event(['jwt:i#böb'], { method: 'read' }), event(certificate('carol'))];
    const [plain, [first, ...rest]] = [logOf(...events), events];
    const noise = `starting\n\n{"level":30}\nnull\n${'x'.repeat(3 << 20)}\n`;
    const forms = [
      noise + logOf(...events.map((audit) => ({ level: 30, audit }))).replaceAll('\n', '\r\n'),
      `${'\0'.repeat(2 << 20)}${logOf(...rest)}\uFEFF${logOf(first, first).trimEnd()}`,
      Buffer.from(`\uFEFF${plain.replaceAll('\n', '\r')}`, 'utf16le'),
      Buffer.concat([gzipSync(logOf(first)), gzipSync(logOf(...rest))]),
    ];
    const [expected, ...results] = await Promise.all([
      ...[plain, ...forms].map((form) => learn(form)),
      learn(logOf(first), '-', write('old.gz', gzipSync(logOf(...rest)))),
    ]);
    expect(Object.keys(parse(expected.stdout).objects.Bank.methods)).toEqual(['pay', 'read']);
    for (const result of results) expect(result).toEqual(expected);
  });

  it('says so where a log changes its encoding, and misreads no name there', async () => {
    const utf16 = (text) => Buffer.from(text.replaceAll('\n', '\r\n'), 'utf16le');
    const [first, ascii, other] = ['a', 'b', '中'].map((name) => logOf(event([`jwt:i#${name}`])));
    const [appended, reverse, western, garbled] = await Promise.all([
      learn(Buffer.concat([Buffer.from(first.repeat(9)), utf16(ascii + other)])),
      learn(Buffer.concat([utf16(`\uFEFF${first}`), Buffer.from(ascii)])),
      learn(Buffer.from(first + logOf(event(['x500:CN=Jürgen', 'dns:j.test'])), 'latin1')),
      learn(utf16(logOf(event(['x500:CN=J├╝rgen'])))),
    ]);
    expect(payIn(appended).allow).toEqual(['jwt:i#a', 'jwt:i#b']);
    expect(appended.text).toContain('skipped line 11 of standard input: the log mixes UTF-8 and UTF-16');
    expect(payIn(reverse).allow).toEqual(['jwt:i#a']);
    expect(reverse.text).toContain('skipped line 2 of standard input: the log mixes');
    expect(western.text).toContain('line 2 of standard input: a name there is not UTF-8');
    expect(garbled.text).toContain('has letters that a change of encoding has garbled');
  });

  it('lists the most specific name of each caller and of each actor', async () => {
    const log = logOf(
      event(['x500:CN=renewal-1', id('a')]),
      event(['x500:CN=renewal-2', id('a')]),
      event(['x500:CN=b,O=Dev', 'dns:localhost', 'dns:b.test']),
      event(['x500:O=Dev', 'dns:localhost', 'dns:*.c.test', 'dns:c.test']),
      event(['x500:CN=service', 'dns:d.test']),
      event(['x500:CN=service', 'dns:refused.test'], { decision: 'refused' }),
      event([id('a')], { actors: [...certificate('near'), 'x500:CN=middle', 'dns:localhost', 'jwt:i#far'] }),
      event([id('a')], { actors: [id('one'), id('two')], decision: 'would-refuse' }),
    );
    expect(payIn(await learn(log))).toEqual({
      allow: ['dns:c.test', 'dns:d.test', id('a'), 'x500:CN=b,O=Dev'],
      actors: ['jwt:i#far', id('near'), id('one'), id('two'), 'x500:CN=middle'],
    });
  });

  it('closes an object that only refused, and warns of a method that it leaves open', async () => {
    const refused = event([id('a')], { object: 'Vault', method: 'no such method', decision: 'refused' });
    const { code, stdout, stderr } = await learn(logOf(event([]), event([id('a')]), refused), '--json');
    const closed = { allow: [], actors: [] };
    expect(JSON.parse(stdout).objects).toEqual({
      Bank: { ...closed, methods: { pay: { allow: 'anyone' } } },
      Vault: closed,
    });
    expect([code, JSON.parse(stderr).warnings]).toEqual([0, [expect.stringContaining('open to anyone')]]);
  });

  it("keeps a peer's text as text, and leaves out with exit 1 a name that would admit others", async () => {
    const kept = ["jwt:i#a', anyone] # ", 'jwt:i#b: {c}', 'jwt:i#"d" &e !f'];
    const unfit = ['jwt:i#*', 'jwt:i#team/*', 'jwt:i#a\\u{a}b', `jwt:i#${HOSTILE}`, 'dns:localhost'];
    const objects = ['__proto__', 'true', '007', 'a: b', '// c'];
    const log = logOf(
      ...[...kept, ...unfit].map((name) => event([name])),
      ...[...objects, HOSTILE].map((object) => event([id('a')], { object, method: object })),
    );
    const { code, stdout, stderr } = await learn(log);
    const loaded = (await policyWith(stdout)).policy.current.objects;
    expect(loaded.get('Bank').methods.get('pay').allow).toEqual(kept.toSorted());
    expect([...loaded.keys()].sort()).toEqual([...objects, 'Bank'].sort());
    expect([code, stderr.match(/^left out/gm).length]).toEqual([1, unfit.length + 1]);
    expect(stdout + stderr).not.toMatch(UNPRINTABLE);
  });

  it('takes no event from what a line merely quotes, and says which lines it skipped', async () => {
    const quoted = event([id('mallory')]);
    const log = `${logOf(event([id('a')]), { args: quoted }, { msg: JSON.stringify(quoted) })}got ${logOf(quoted)}`;
    const result = await learn(log + logOf(quoted).slice(0, -9));
    expect(payIn(result).allow).toEqual([id('a')]);
    expect(result.text).toContain('skipped line 2 and 3 more of standard input');
  });

  it('refuses more callers than a file can hold, unless they are grouped', async () => {
    const users = Array.from({ length: 51_000 }, (_, at) => JSON.stringify(event([`jwt:i#${at}`])));
    const log = `${logOf(event([id('a')]))}${users.join('\n')}`;
    expect(await learn(log)).toMatchObject({ code: 2, stdout: '', text: expect.stringContaining('--group') });
    expect(payIn(await learn(log, '--group', 'jwt:i#*')).allow).toEqual(['jwt:i#*', id('a')]);
  });

  it.each([
    ['only refusals', logOf(event([], { decision: 'refused' })), [], 'auditCalls: true'],
    ['events that span lines', JSON.stringify(event([]), null, 2), [], 'a whole line of JSON'],
    ['half of a gzip file', gzipSync(logOf(event([]), event([id('a')]))).subarray(0, -12), [], 'cut off'],
    ['a missing file', logOf(event([])), ['-', 'absent.log'], '"absent.log": there is no such file'],
  ])('prints no policy for %s, and names the cause', async (_, log, args, cause) => {
    expect(await learn(log, ...args)).toMatchObject({ code: 2, stdout: '', text: expect.stringContaining(cause) });
  });
});
