import { messageOf, RemoteError, type ErrorCode } from '../errors.js';
import { wrap } from '../support/text.js';
import { summaryOf } from '../wire/issues.js';
import { remark, safeJson } from './output.js';

export const Exit = { FAILED: 1, USAGE: 2, UNREACHABLE: 3, REFUSED: 4, NOT_FOUND: 5, UNKNOWN: 6, OTHER: 7 } as const;

export const EXIT_HELP = `
Exit codes:
  0  success
  1  the method ran and failed, or a policy or a contract fails its check
  2  bad arguments, or a file that cannot be used
  3  the server cannot be reached, or cannot prove who it is
  4  refused: a credential, a constraint or an access rule
  5  no such name, object or method
  6  no answer, and the method may have run
  7  any other failure`;

const EXITS = new Map<ErrorCode, number>([
  ['INVALID_ARGUMENT', Exit.USAGE],
  ['INVALID_CREDENTIAL', Exit.USAGE],
  ['MALFORMED_URL', Exit.USAGE],
  ['ILLEGAL_NAME', Exit.USAGE],
  ['CONNECT_FAILED', Exit.UNREACHABLE],
  ['CONNECTION_LOST', Exit.UNREACHABLE],
  ['DEADLINE_EXCEEDED', Exit.UNREACHABLE],
  ['UNAVAILABLE', Exit.UNREACHABLE],
  ['UNAUTHENTICATED', Exit.REFUSED],
  ['ACCESS_DENIED', Exit.REFUSED],
  ['UNSUPPORTED_CONSTRAINT', Exit.REFUSED],
  ['NOT_BOUND', Exit.NOT_FOUND],
  ['NO_SUCH_OBJECT', Exit.NOT_FOUND],
  ['NO_SUCH_METHOD', Exit.NOT_FOUND],
]);

// The library's messages name the library's options. These hints name the command's flags, by reason or else by code.
export const HINTS = new Map([
  ['server-certificate-untrusted', "give the server's root with --ca or SECURECALL_CA"],
  ['host-name-mismatch', 'to go by a principal in place of the host name, give --server-principal'],
  [
    'passphrase-missing',
    'give it with --passphrase-file or SECURECALL_PASSPHRASE; for --ca, with --ca-passphrase-file',
  ],
  ['key-missing', 'give the key with --key or SECURECALL_KEY'],
  ['file-exists', 'to overwrite, give --force'],
  ['anonymous', 'give --cert and --key, --pkcs12, or --token-file'],
  ['not-permitted', 'see --connect-to, --delegate-to and --allow-plaintext in --help'],
  ['UNSUPPORTED_CONSTRAINT', '"securecall explain URL METHOD" shows what rules out each offer'],
  ['UNAUTHENTICATED', '"securecall doctor URL" checks each credential'],
  ['CONNECT_FAILED', '"securecall doctor URL" connects step by step'],
  ['NOT_BOUND', '"securecall list //HOST:PORT" shows the names'],
  ['NO_SUCH_METHOD', '"securecall describe URL" shows the methods'],
]);

export function exitCodeOf(error: unknown): number {
  const { outcome } = (error ?? {}) as { outcome?: unknown };
  if (outcome === 'unknown') return Exit.UNKNOWN;
  if (!(error instanceof RemoteError)) return outcome === undefined ? Exit.OTHER : Exit.FAILED;
  return outcome === 'ran' ? Exit.FAILED : (EXITS.get(error.code) ?? Exit.OTHER);
}

/** Says on standard error what went wrong, and gives the exit code. */
export function reportFailure(error: unknown, json: boolean): number {
  const { name, code, reason, outcome } = (error ?? {}) as Partial<Record<string, string>>;
  const message = messageOf(error);
  const exit = exitCodeOf(error);
  const issues = error instanceof RemoteError ? error.issues : undefined;
  if (json) {
    remark([safeJson({ error: { name, code, reason, outcome, message, issues } })]);
    return exit;
  }
  const label = error instanceof RemoteError ? code : [name, code].filter((part) => part !== undefined).join(' ');
  const hint = exit === Exit.UNKNOWN ? 'the method may have run' : hintFor(error);
  remark([
    ...wrap('error: ', exit === Exit.USAGE ? message : `${label}: ${message}`),
    ...(issues ?? []).flatMap((issue) => wrap('issue: ', summaryOf([issue]))),
    ...(hint ? wrap('hint:  ', hint) : []),
  ]);
  return exit;
}

function hintFor(error: unknown): string | undefined {
  if (!(error instanceof RemoteError) || error.outcome !== 'not-run') return undefined;
  const isAnonymous = error.message.includes('give the client an identity or a token');
  return HINTS.get(isAnonymous ? 'anonymous' : (error.reason ?? '')) ?? HINTS.get(error.code);
}
