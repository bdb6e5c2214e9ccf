import type { Command } from 'commander';
import type { JSONWebKeySet } from 'jose';
import { createRegistry, createServer, loadIdentity, loadPolicy, loadTrust } from '../../index.js';
import type { Allow, CallerRule, JwtIssuer, Logger, TokenRule } from '../../index.js';
import { createEtcdStore, type EtcdStore } from '../../naming/etcd/index.js';
import { DEFAULT_REGISTRY_PORT } from '../../naming/url.js';
import { invalidArgument } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { addCertificateOptions, identityFrom, refuseContent, secretFrom, trustFrom } from '../credentials.js';
import { CREDENTIALS_HELP, environment, type CredentialOptions } from '../credentials.js';
import { parseJson, readText } from '../files.js';
import { print, printJson, remark, safeJson } from '../output.js';
import { collect, duration, subcommand, wholeNumber, type JsonOption } from '../subcommand.js';

interface RegistryFlags extends CredentialOptions, JsonOption {
  host: string;
  port: number;
  grace?: number;
  origin?: string[];
  writer?: string[];
  replica?: string[];
  reader?: string[];
  admin?: string[];
  deny?: string[];
  policy?: string;
  jwtIssuer?: string;
  jwtAudience?: string[];
  jwks?: string;
  etcd?: string;
  etcdPrefix?: string;
  etcdCa?: string;
  etcdCrl?: string;
  etcdCert?: string;
  etcdKey?: string;
  etcdUser?: string;
  etcdPasswordFile?: string;
}

const HELP = `
<who> is a principal pattern, "authenticated", "anyone", or a rule on claims in
JSON, such as '{"claims":{"scope":"names:write"}}'. It may be repeated.
--writer and --replica also take PREFIX=<who>, for the names with that prefix.
On SIGTERM or SIGINT the registry finishes its calls and exits with 0.
${CREDENTIALS_HELP}
Examples:
  securecall registry --ca certs/ca.crt --cert certs/registry.crt \\
    --key certs/registry.key --writer 'spiffe://dev.test/*'
  securecall registry --host 0.0.0.0 --writer 'bank/=spiffe://prod/bank' \\
    --etcd https://etcd1:2379,https://etcd2:2379 --etcd-ca etcd-ca.crt
`;

export function addRegistry(program: Command): void {
  const command = subcommand(program, 'registry', 'run a standalone registry', HELP)
    .option('--host <address>', 'the address to listen on', '127.0.0.1')
    .option('--port <number>', 'the port; 0 takes any free one', wholeNumber, DEFAULT_REGISTRY_PORT)
    .option('--grace <time>', 'how long to wait for open calls when stopping (default: 10s)', duration);
  addCertificateOptions(command)
    .optionsGroup('Access:')
    .option('--writer <who>', 'may bind names (default: nobody)', collect)
    .option('--replica <who>', "may join another owner's replicas (default: nobody)", collect)
    .option('--admin <who>', 'may change any name (default: nobody)', collect)
    .option('--reader <who>', 'may look up and list (default: anyone)', collect)
    .option('--deny <who>', 'may make no call; a pattern or a rule on claims', collect)
    .option('--policy <file>', 'a policy file; the object is called "registry"')
    .option('--origin <origin>', 'an origin whose web pages may connect; repeatable', collect)
    .option('--jwt-issuer <url>', 'accept the tokens of this issuer')
    .option('--jwt-audience <name>', 'the audience that tokens must name; repeatable', collect)
    .option('--jwks <file-or-url>', "the issuer's keys (default: by discovery)")
    .optionsGroup('Store (default: memory):')
    .option('--etcd <urls>', "etcd's members, separated by commas")
    .option('--etcd-prefix <prefix>', 'the prefix of its keys (default: securecall/)')
    .option('--etcd-ca <path>', 'the roots for https:// members')
    .option('--etcd-crl <path>', 'revocation lists for their certificates')
    .option('--etcd-cert <file>', 'the certificate to show to etcd')
    .option('--etcd-key <file>', 'its key; a passphrase goes in SECURECALL_ETCD_PASSPHRASE')
    .option('--etcd-user <name>', 'an etcd user')
    .option('--etcd-password-file <file>', 'its password; or SECURECALL_ETCD_PASSWORD')
    .action(registry);
}

async function registry(options: RegistryFlags): Promise<void> {
  const logger = createLogger(options.json ?? false);
  const identity = await identityFrom(options, logger);
  if (!identity) throw invalidArgument('a registry needs --cert and --key, or --pkcs12; "securecall certs" makes some');
  const trust = await trustFrom(options, logger);
  const jwt = await issuersFrom(options);
  const policy = options.policy === undefined ? undefined : await loadPolicy(options.policy, { logger });
  const rules = {
    writers: byPrefix(options.writer),
    replicas: byPrefix(options.replica),
    administrators: options.admin && allowOf(options.admin),
    readers: options.reader && allowOf(options.reader),
    deny: options.deny?.map(callerRule),
  };
  if (!trust && jwt.length === 0 && !options.writer?.includes('anyone')) {
    throw invalidArgument('a registry needs --ca or --jwt-issuer, to know its writers');
  }

  const store = await storeFrom(options, logger);
  try {
    const { host, port, origin: origins } = options;
    const server = await createServer({ host, port, identity, trust, jwt, policy, origins, logger });
    try {
      server.ready = false;
      await createRegistry(server, { ...rules, store });
      server.ready = true;
      const signal = nextSignal();
      const [url, kind] = [`//${/\/\/([^/]+)/.exec(server.endpoints[0]!)![1]}`, store ? 'etcd' : 'memory'];
      if (!options.writer && !options.admin) logger.warn({}, 'nobody may bind names; give --writer');
      if (options.json) await printJson({ url, port: server.port, store: kind });
      else print([`Registry at ${url}, with its names in ${kind}.`]);
      logger.info({ signal: await signal }, 'draining');
    } finally {
      await server.close({ graceMs: options.grace });
    }
  } finally {
    await store?.close();
  }
  logger.info({}, 'stopped');
}

/** A second signal finds no handler, and so ends the process at once. */
function nextSignal(): Promise<string> {
  return new Promise((resolve) => {
    const stop = (signal: string): void => {
      process.off('SIGTERM', stop).off('SIGINT', stop);
      resolve(signal);
    };
    process.on('SIGTERM', stop).on('SIGINT', stop);
  });
}

function allowOf(who: readonly string[]): Allow {
  const [word] = who.filter((each) => each === 'anyone' || each === 'authenticated');
  if (word && who.length > 1)
    throw invalidArgument(`${quoted(word)} cannot be combined with others for the same right`);
  return word ?? who.map(callerRule);
}

function callerRule(who: string): CallerRule {
  return /^\s*\{/.test(who) ? (parseJson(who, `${quoted(who)} is not JSON`) as TokenRule) : who;
}

function byPrefix(entries: readonly string[] = []): Record<string, Allow> | undefined {
  const lists = new Map<string, string[]>();
  for (const entry of entries) {
    // The = of a distinguished name comes after a colon.
    const [, prefix = '', who = entry] = /^([^:=]*)=(.*)$/s.exec(entry) ?? [];
    lists.set(prefix, collect(who, lists.get(prefix)));
  }
  return lists.size === 0 ? undefined : Object.fromEntries([...lists].map(([prefix, who]) => [prefix, allowOf(who)]));
}

async function issuersFrom({ jwtIssuer: issuer, jwtAudience: audience, jwks }: RegistryFlags): Promise<JwtIssuer[]> {
  if ((issuer ?? audience ?? jwks) === undefined) return [];
  if (!issuer || !audience) throw invalidArgument('to accept tokens, give both --jwt-issuer and --jwt-audience');
  if (jwks === undefined || /^https?:\/\//.test(jwks)) return [{ issuer, audience, jwks }];
  const keys = parseJson(await readText(jwks, 'the file given as --jwks'), `${quoted(jwks)} is not JSON`);
  return [{ issuer, audience, jwks: keys as JSONWebKeySet }];
}

async function storeFrom(options: RegistryFlags, logger: Logger): Promise<EtcdStore | undefined> {
  const { etcd: hosts, etcdPrefix: prefix, etcdCa: ca, etcdCert: cert, etcdKey: key, etcdUser: username } = options;
  const { etcdCrl: crl } = options;
  if (hosts === undefined) {
    if ((prefix ?? ca ?? crl ?? cert ?? key ?? username ?? options.etcdPasswordFile) === undefined) return undefined;
    throw invalidArgument('the --etcd-… options need --etcd');
  }
  if (crl !== undefined && ca === undefined) throw invalidArgument('--etcd-crl needs --etcd-ca');
  if (key !== undefined && cert === undefined) throw invalidArgument('--etcd-key needs --etcd-cert');
  await refuseContent(cert, '--etcd-cert');
  await refuseContent(key, '--etcd-key');
  const passphrase = environment('ETCD_PASSPHRASE');
  return createEtcdStore({
    hosts,
    prefix,
    logger,
    trust:
      ca === undefined
        ? undefined
        : await loadTrust(ca, { ...(crl !== undefined && { crl, crlsApplyTo: 'all' }), logger }),
    identity: cert === undefined ? undefined : await loadIdentity({ cert, key, passphrase, logger }),
    username,
    password: username && (await secretFrom(options.etcdPasswordFile, '--etcd-password-file', 'ETCD_PASSWORD')),
  });
}

/** Logs one line an event on standard error. */
function createLogger(json: boolean): Logger {
  const at = (level: string) => (fields: object, message: string) => {
    const time = new Date().toISOString();
    if (json) return remark([safeJson({ time, level, message, ...fields })]);
    remark([`${time} ${level} ${message}${Object.keys(fields).length > 0 ? ` ${safeJson(fields)}` : ''}`]);
  };
  return { debug: () => undefined, info: at('info'), warn: at('warn'), error: at('error') };
}
