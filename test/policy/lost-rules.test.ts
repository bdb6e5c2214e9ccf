// Ways in which a policy file could load, and yet guard nothing.
import { loadPolicy } from 'securecall';
import { describe, expect, it } from 'vitest';
import { recordingLogger, workshop } from '../credentials/certificates/workshop.js';
import { failureOf, id, startClient, startServer } from '../support/world.js';

const { write } = workshop();
const load = (text, options = {}) => loadPolicy(write('policy', text), { watch: false, ...options });
const JSON_LINES = JSON.stringify({ version: 1, objects: { Bank: { allow: [id('alice')] } } }, null, 2).split('\n');
const yaml = (objects) => `version: 1\nobjects:\n${objects}\n`;

describe('a comment in a JSON policy', () => {
  it.each(['// Tellers only', '// "Shop": {},', "// it's /* open", '/* two\nlines */', '/**/'])(
    'changes no rule, wherever %j stands',
    async (comment) => {
      for (let line = 0; line < JSON_LINES.length; line++) {
        for (const lines of [
          JSON_LINES.toSpliced(line, 0, comment),
          JSON_LINES.with(line, JSON_LINES[line] + comment),
        ]) {
          const { objects } = (await load(lines.join('\r\n'))).current;
          expect([...objects].map(([name, { allow }]) => [name, allow])).toEqual([['Bank', [id('alice')]]]);
        }
      }
    },
  );

  it('keeps the lines of errors, and may stand beside a trailing comma', async () => {
    const text = '/* a\nb */ { "version": 1, // c\n"objects": { "Bank": { "alow": [], }, } }';
    await expect(load(text)).rejects.toThrow('policy:3: unknown key "alow"');
  });
});

describe('a policy whose entry would be lost', () => {
  it.each([
    ['// in YAML', yaml('  {\n  // tellers\n  Bank: { allow: [] } }'), 4],
    ['/* in YAML', yaml('  /* tellers */ Bank: { allow: [] }'), 3],
    ['// after a name', yaml('  Bank // tellers: { allow: [] }'), 3],
    ['// after a principal', yaml('  Bank:\n    allow:\n      - x500:CN=alice // a teller'), 5],
    ['a comment of another language', '{ "version": 1, "objects": {\n; tellers\nBank: {} } }', 2],
    ['a comment that is not closed', '{ "version": 1, "objects": {\n/* tellers "Bank": {} } }', 2],
    ['curly quotes', yaml('  “Bank”: { allow: [] }'), 3],
    ['half a pair of quotes', yaml('  Bank": { allow: [] }'), 3],
    ['a line separator in a comment', yaml('  Bank:\n    actors: [] # none\u2028    allow: []'), 4],
    ['rules inside $schema', 'version: 1\nobjects: {}\n$schema: >\n  client:\n    permissions: []\n', 3],
  ])('is refused at its line for %s', async (_, text, line) => {
    await expect(load(text)).rejects.toMatchObject({
      reason: 'policy-invalid',
      message: expect.stringContaining(`policy:${line}: `),
    });
  });

  it('may have any name in quotes', async () => {
    expect([...(await load(yaml(`  '// "a"': {}\n  Bob's bank: {}`))).current.objects.keys()]).toEqual([
      '// "a"',
      "Bob's bank",
    ]);
  });

  it('warns of a client section that has slipped under objects', async () => {
    const logger = recordingLogger();
    await load(yaml('  client:\n    require: [Confidentiality.YES]'), { logger });
    expect(logger.lines).toMatchObject([{ level: 'warn', source: expect.stringMatching(/policy:3$/) }]);
  });
});

describe('a rule that looks right and matches nobody', () => {
  const utf16 = (text) => Buffer.from(text, 'utf16le');
  const denying = (rule) => yaml(`  Bank:\n    deny:\n      - ${rule}`);

  it.each([
    ['x500:CN=Al\u00a0Smith', 'no-break space'],
    ['jwt:https://id.test#al\u200b', 'invisible character'],
    ['x500:CN=Ju\u0308rgen', 'apart from its letter'],
    ['x500:CN=JÃ¼rgen', 'garbled'],
    ['x500:CN=J├╝rgen', 'garbled'],
    ['claims: { role: “intern” }', 'curly quotes'],
    ['claims: { branch: 0042 }', 'leading zeros'],
  ])('is warned of at its line: %s', async (rule, cause) => {
    const logger = recordingLogger();
    await load(denying(rule), { logger });
    expect(logger.lines).toEqual([
      { level: 'warn', source: expect.stringMatching(/policy:5$/), message: expect.stringContaining(cause) },
    ]);
  });

  it('holds up neither the load nor an export with half a million accents', async () => {
    const logger = recordingLogger();
    const name = `a${'\u0301'.repeat(250_000)}${'\u0323'.repeat(250_000)}`;
    const policy = await load(JSON.stringify({ version: 1, objects: { [name]: {} } }), { logger });
    (await startServer({ policy })).exportObject({ ask() {} }, { name: 'Bank', methods: { ask: {} } });
    expect(logger.lines).toMatchObject([{ message: expect.stringContaining('accent') }]);
  });

  it.each([
    'x500:CN=Jürgen O’Neill,L=SÃO PAULO,O=東京',
    '"x500:CN=Al\\u00a0Smith"',
    "claims: { branch: '0042', level: 0 } # “tellers”,\u00a0as of: 01",
  ])('is not suspected in %s', async (rule) => {
    const logger = recordingLogger();
    await load(denying(rule), { logger });
    expect(logger.lines).toEqual([]);
  });

  it.each([
    ['version:\u00a01\nobjects: {}\n', 'policy:1 has a no-break space'],
    [`\`\`\`yaml\n${yaml('  Bank: {}')}\`\`\`\n`, 'policy:1 is a Markdown fence'],
    [`${yaml('  Bank: {}')}\x1a`, 'policy:4 has a no-break space or an invisible character'],
    [Buffer.concat([Buffer.from(yaml('  Bank: {}')), utf16('a:\r\n')]), 'policy:4 is in another encoding'],
    [
      Buffer.concat([utf16(yaml('  Bank: {}')), Buffer.from('  Shop:\n    allow: []\n')]),
      'policy:4 is in another encoding',
    ],
  ])('is named as the cause where it breaks the syntax (%#)', async (text, cause) => {
    await expect(load(text)).rejects.toMatchObject({
      reason: 'policy-invalid',
      message: expect.stringContaining(cause),
    });
  });
});

describe('an export without a name', () => {
  const BANK = yaml(`  Bank: { allow: ['${id('alice')}'] }`);
  const instanceOf = (name) => {
    class Service {
      freeze = () => 'frozen';
    }
    return new (Object.defineProperty(Service, 'name', { value: name }))();
  };
  const exporter = async (text) => {
    const policy = await load(text);
    const server = await startServer({ policy });
    const add = (impl, options = {}) => server.exportObject(impl, { methods: { freeze: {} }, ...options });
    return Object.assign(add, { policy });
  };
  const MISMATCH = expect.objectContaining({ reason: 'policy-mismatch' });

  it('is refused while an entry is unclaimed, if a build seems to have renamed its class', async () => {
    const add = await exporter(BANK);
    for (const name of ['t', 'Ke', '$', 'e6e', '', '_class', '_default2', 'Bank$1', '_Bank2', 'bank_Bank']) {
      expect(() => add(instanceOf(name)), name).toThrow(MISMATCH);
    }
    const ref = add(instanceOf('t'), { name: 'Bank' });
    expect((await failureOf((await startClient('bob')).stub(ref).freeze())).code).toBe('ACCESS_DENIED');
    expect(() => add(instanceOf('t'))).not.toThrow();
  });

  it('is refused if it has all the methods of an unclaimed entry', async () => {
    const add = await exporter(yaml('  Bank: { methods: { freeze: { allow: [] } } }'));
    expect(() => add(instanceOf('BankService'))).toThrow('has all the methods of that entry');
    expect(() => add({ freeze() {} })).toThrow(MISMATCH);
    expect(() => add(instanceOf('BankService'), { name: 'Freezer' })).not.toThrow();
  });

  it('goes on working under a file that it shares with other services', async () => {
    const add = await exporter(`${BANK}  Ledger: { methods: { freeze: {}, post: {} } }\n  Db: {}\n`);
    for (const impl of [...['Shop', 'Api', 'KMS', 'Db', 'Bankers'].map(instanceOf), { freeze() {} }]) {
      expect(() => add(impl)).not.toThrow();
    }
    expect(() => add(instanceOf('t'), { name: 't' })).not.toThrow();
  });

  it('keeps out a new version with an entry that may be meant for it', async () => {
    const add = await exporter('version: 1\nobjects: {}');
    add(instanceOf('t'));
    write('policy', BANK);
    await expect(add.policy.reload()).rejects.toEqual(MISMATCH);
  });

  it('is refused if an entry differs from its name only by what cannot be seen', async () => {
    const add = await exporter(yaml('  \u00a0\u00a0Bank\u200b: { allow: [] }'));
    expect(() => add(instanceOf('Bank'))).toThrow('did you mean "Bank"');
  });
});
