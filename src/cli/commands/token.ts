import { randomUUID } from 'node:crypto';
import { existsSync } from 'node:fs';
import { link, mkdir, rename, rm, writeFile } from 'node:fs/promises';
import { dirname, join } from 'node:path';
import type { Command } from 'commander';
import { DevelopmentIssuer } from '../../credentials/development/issuer.js';
import { isKeySet } from '../../credentials/tokens/keys.js';
import { readToken } from '../../credentials/tokens/token-text.js';
import { RemoteError } from '../../errors.js';
import { invalidArgument, isRecord } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { parseJson, readText } from '../files.js';
import { moment, print, printJson, remark, table } from '../output.js';
import { collect, duration, subcommand, type JsonOption } from '../subcommand.js';

interface TokenFlags extends JsonOption {
  dir: string;
  issuer: string;
  audience?: string[];
  expiresIn?: number;
  claims?: string;
  out?: string;
  force?: boolean;
}

const DEFAULT_AUDIENCE = 'dev';
const HELP = `
The first run makes a signing key (issuer.jwk) and the key set for servers
(jwks.json) in the folder; later runs use them again. For development only.

Examples:
  export SECURECALL_TOKEN=$(securecall token alice --audience bank)
  securecall token bob --claims '{"role":"teller"}' --out bob.jwt
`;

export function addToken(program: Command): void {
  subcommand(program, 'token', 'sign a development JWT, and write its key set', HELP)
    .argument('<subject>', 'whom the token names')
    .option('--dir <folder>', 'where the keys are kept', 'certs')
    .option('--issuer <url>', 'the iss claim', 'https://issuer.dev.test')
    .option('--audience <name>', `the aud claim; repeatable (default: ${DEFAULT_AUDIENCE})`, collect)
    .option('--expires-in <time>', 'such as 30s or 7d (default: 1h)', duration)
    .option('--claims <json>', 'an object of further claims')
    .option('--out <file>', 'write the token there, in place of printing it')
    .option('--force', 'overwrite --out, and a jwks.json that belongs to another key')
    .action(token);
}

async function token(subject: string, options: TokenFlags): Promise<void> {
  const { issuer, audience = [DEFAULT_AUDIENCE], out, force = false } = options;
  const badClaims = `--claims takes a JSON object, such as '{"role":"teller"}'`;
  const claims = parseJson(options.claims ?? '{}', badClaims);
  if (!isRecord(claims)) throw invalidArgument(badClaims);
  const jwks = join(options.dir, 'jwks.json');
  const signer = await signerOf(join(options.dir, 'issuer.jwk'), jwks, force);
  const jwt = await signer.sign({ issuer, subject, audience, claims, expiresInMs: options.expiresIn });
  const { principal, expiresAt } = readToken(jwt, true);
  if (out !== undefined && !(await save(out, `${jwt}\n`, 0o600, force))) throw exists(`${quoted(out)} exists`);

  const facts = { principal, issuer, audience, expiresAt: moment(expiresAt), jwks };
  if (options.json) return printJson({ ...(out === undefined ? { token: jwt } : { file: out }), ...facts });
  if (out === undefined) print([jwt]);
  remark(
    table([
      ...(out === undefined ? [] : [['Token', out]]),
      ['Principal', principal],
      ['Issuer', issuer],
      ['Audience', audience.join(', ')],
      ['Expires', facts.expiresAt],
      ['Key set', jwks],
    ]),
  );
}

async function signerOf(keyFile: string, jwksFile: string, force: boolean): Promise<DevelopmentIssuer> {
  const foreign = (): Error => exists(`${quoted(jwksFile)} is not the key set of ${quoted(keyFile)}`);
  if (existsSync(jwksFile) && !existsSync(keyFile) && !force) throw foreign();
  // If two first runs happen at once, both go on with the key that was saved first.
  if (!existsSync(keyFile)) await save(keyFile, (await DevelopmentIssuer.generate()).exportPrivateKey(), 0o600, false);
  const signer = await DevelopmentIssuer.load(await readText(keyFile, quoted(keyFile)), quoted(keyFile));
  const keySet = `${JSON.stringify(signer.jwks, null, 2)}\n`;
  if ((!existsSync(jwksFile) && (await save(jwksFile, keySet, 0o644, false))) || (await lists(jwksFile, signer))) {
    return signer;
  }
  if (!(await save(jwksFile, keySet, 0o644, force))) throw foreign();
  return signer;
}

async function lists(jwksFile: string, signer: DevelopmentIssuer): Promise<boolean> {
  const saved = await readText(jwksFile, quoted(jwksFile))
    .then((text): unknown => JSON.parse(text))
    .catch(() => undefined);
  return isKeySet(saved) && saved.keys.some(({ kid }) => kid === signer.jwks.keys[0]!.kid);
}

/** Saves a file so that it appears whole and with its mode. Gives false if the file exists and may not be replaced. */
async function save(path: string, content: string, mode: number, replace: boolean): Promise<boolean> {
  const fresh = `${path}.${randomUUID()}.tmp`;
  try {
    await mkdir(dirname(path), { recursive: true });
    await writeFile(fresh, content, { mode, flag: 'wx' });
    await (replace ? rename : link)(fresh, path).finally(() => rm(fresh, { force: true }));
    return true;
  } catch (error) {
    const { code, syscall } = error as NodeJS.ErrnoException;
    if (code === 'EEXIST' && syscall === 'link') return false;
    throw invalidArgument(`cannot write ${quoted(path)} (${code})`);
  }
}

function exists(problem: string): Error {
  return new RemoteError('INVALID_ARGUMENT', `${problem}, and was left as it is`, { reason: 'file-exists' });
}
