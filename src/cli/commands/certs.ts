import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { Option, type Command } from 'commander';
import { KEY_TYPES, type KeyType } from '../../credentials/development/pki-options.js';
import { readPkiDescription, writeDevelopmentPki, type PkiDescription } from '../../credentials/development/pki.js';
import { invalidArgument } from '../../support/options.js';
import { moment, print, printJson, table } from '../output.js';
import { collect, subcommand, wholeNumber, type JsonOption } from '../subcommand.js';

interface CertsFlags extends JsonOption {
  dir: string;
  trustDomain?: string;
  keyType?: KeyType;
  host?: string[];
  days?: number;
  force?: boolean;
}

const HELP = `
Each identity has a SPIFFE id, such as spiffe://dev.test/alice, and is valid for
localhost, 127.0.0.1, ::1 and each --host. If the folder already has a CA, that
CA signs. Its key is not encrypted, so use these files for development only.

Examples:
  securecall certs bank alice
  securecall certs bob --days 7 --key-type rsa
  securecall certs bank --host bank.internal --host 10.0.0.5
  securecall certs alice --force
`;

export function addCerts(program: Command): void {
  subcommand(program, 'certs', 'issue a development CA and identities', HELP)
    .argument('[names...]', "one identity for each (default: those in the folder's pki.json)")
    .option('--dir <folder>', 'where the files go', 'certs')
    .option('--trust-domain <name>', 'the domain of the SPIFFE ids (default: dev.test)')
    .addOption(new Option('--key-type <type>', 'the kind of key; by default the first').choices(KEY_TYPES))
    .option('--host <name>', 'another host name or IP address; repeatable', collect)
    .option('--days <count>', 'how long identities are valid (default: 90)', wholeNumber)
    .option('--force', 'overwrite identities that exist')
    .action(certs);
}

async function certs(given: string[], options: CertsFlags): Promise<void> {
  const file = join(options.dir, 'pki.json');
  const described: PkiDescription = existsSync(file) ? await readPkiDescription(file) : { names: [] };
  const { trustDomain = described.trustDomain, keyType = described.keyType, host: hosts, days, force } = options;
  const names = given.length > 0 ? given : described.names;
  if (names.length === 0) throw invalidArgument('name the identities to issue, as in "securecall certs bank alice"');
  const { ca, identities } = await writeDevelopmentPki(options.dir, {
    names,
    trustDomain,
    keyType,
    hosts,
    days,
    force,
  });
  if (options.json) {
    return printJson({ ca, identities: identities.map((each) => ({ ...each, notAfter: moment(each.notAfter) })) });
  }
  print([
    ...table([
      ['Identity', 'Certificate', 'Key'],
      [ca.created ? 'CA (new)' : 'CA (kept)', ca.cert, ca.key],
      ...identities.map(({ spiffeId, cert, key }) => [spiffeId, cert, key]),
    ]),
    '',
    `Valid until ${moment(identities[0]!.notAfter)}. For development only.`,
  ]);
}
