// The `headers` option often holds a gateway's key, so it is guarded as a token is, and no error shows a header's
// value.
import { RemoteError } from '../../errors.js';
import { nodeHttp } from '../../support/node/http.js';
import { invalidArgument, isKeyed } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import type { Endpoint } from '../endpoint.js';

type HeaderValues = Readonly<Record<string, string>>;

/** Headers for the WebSocket upgrade, or a function that gives them for each new connection. */
export type UpgradeHeaders =
  | Readonly<Record<string, string>>
  | ((address: {
      host: string;
      port: number;
    }) => Readonly<Record<string, string>> | undefined | Promise<Readonly<Record<string, string>> | undefined>);

/** What is known of a server when the upgrade is sent. */
export interface UpgradeTarget {
  readonly endpoint: Endpoint;
  /** Whether the program itself named the server's host, as opposed to a peer's reference. */
  readonly named: boolean;
  /** Whether the server showed a certificate for other hosts, so that its principals have yet to be judged. */
  readonly hostMismatch: boolean;
}

export interface ChosenHeaders {
  readonly values?: HeaderValues;
  /** Why no headers are sent. The error states this if the upgrade is then refused. */
  readonly withheld?: string;
}

const WHERE = 'createClient: headers';
const RESERVED = /^(host|connection|upgrade|content-length|transfer-encoding|expect|trailer|sec-websocket-.*)$/i;

export function checkHeaders(option: UpgradeHeaders | undefined): UpgradeHeaders | undefined {
  return option === undefined || typeof option === 'function' ? option : checked(option);
}

export async function headersFor(option: UpgradeHeaders | undefined, recipient: UpgradeTarget): Promise<ChosenHeaders> {
  if (option === undefined) return {};
  const { host, port } = recipient.endpoint;
  if (recipient.hostMismatch) return { withheld: `its certificate is not for ${host}` };
  if (typeof option !== 'function') {
    return recipient.named
      ? { values: option }
      : {
          withheld: `${host} came from a peer and not from this program; to send them there, make \`headers\` a function`,
        };
  }
  let given: unknown;
  try {
    given = await option({ host, port });
  } catch (cause) {
    throw new RemoteError('UNAVAILABLE', 'the `headers` function failed', { reason: 'headers-unavailable', cause });
  }
  return given === undefined ? {} : { values: checked(given) };
}

function checked(given: unknown): HeaderValues {
  if (!isKeyed(given)) {
    throw invalidArgument(`${WHERE} must be a plain object of strings, or a function that gives one`);
  }
  const entries = Object.entries(given).map(([name, value]): [string, string] => {
    if (!passes(() => nodeHttp.validateHeaderName(name)))
      throw invalidArgument(`${WHERE} has a name that HTTP forbids`);
    if (RESERVED.test(name)) throw invalidArgument(`${WHERE} cannot set ${quoted(name)}, which belongs to the upgrade`);
    if (typeof value === 'string' && passes(() => nodeHttp.validateHeaderValue(name, value))) return [name, value];
    throw invalidArgument(`${WHERE}: ${quoted(name)} must be one line of Latin-1 text`);
  });
  return Object.fromEntries(entries);
}

function passes(check: () => void): boolean {
  try {
    check();
    return true;
  } catch {
    return false;
  }
}
