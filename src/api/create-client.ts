import { functionList } from '../calls/runtime.js';
import { ClientCore } from '../client/core.js';
import { NodePlatform } from '../client/node/platform.js';
import { BASE_CLIENT_OPTIONS, Settings, type BaseClientOptions } from '../client/options.js';
import type { Identity } from '../credentials/certificates/identity.js';
import type { Trust } from '../credentials/certificates/trust.js';
import { systemClock } from '../support/clock.js';
import { shared } from '../support/copies.js';
import { copyOptions } from '../support/options.js';
import { dialSettingsOf, type SocketFactory } from '../transport/node/dial.js';
import type { UpgradeHeaders } from '../transport/node/upgrade-headers.js';
import { clientOf, type Client } from './client.js';
import { checkLoaded, type SharedOptions } from './shared-options.js';

/** The options of {@link createClient}. */
export interface ClientOptions extends BaseClientOptions, SharedOptions {
  /** The roots for servers' certificates. Default: Node's public roots. */
  trust?: Trust;
  /** The client's certificate, or several in the order in which to try them. Default: none. */
  identity?: Identity | readonly Identity[];
  /** Opens the socket, through a tunnel for example. Default: TCP or a Unix socket. */
  createSocket?: SocketFactory;
  /** A proxy to tunnel through with CONNECT: its URL, or `'env'` for `HTTPS_PROXY` and `NO_PROXY`. Default: none. */
  httpProxy?: string | URL;
  /** Sent with the upgrade to the hosts that the program named. A function is asked about every host. Default: none. */
  headers?: UpgradeHeaders;
}

const cores = shared('clients', () => new WeakMap<Client, ClientCore>());

/** Makes a client. The client connects when a call needs a connection, and does not keep a finished script running. */
export function createClient(options: ClientOptions = {}): Client {
  options = copyOptions(
    options,
    [...BASE_CLIENT_OPTIONS, 'trust', 'identity', 'createSocket', 'httpProxy', 'headers', 'policy', 'telemetry'],
    'createClient',
  );
  const { trust, identity = [], policy, telemetry, clock = systemClock } = options;
  const identities = [identity].flat();
  checkLoaded(options, identities, 'createClient');
  const own = functionList(options.interceptors, 'createClient: interceptors');
  const interceptors = telemetry ? [telemetry.aroundClientCall, ...own] : own;
  const platform = new NodePlatform(identities, trust, dialSettingsOf(options), clock);
  const settings = new Settings({ ...options, interceptors }, platform, policy);
  settings.interceptorsSeeArgs = own.length > 0;
  if (telemetry) settings.home = settings.detached(() => telemetry.detached(() => settings.scopes.capture()));
  const core = new ClientCore(settings, options.token);
  const client = clientOf(core, telemetry && identities.map((each) => telemetry.watchIdentity(each)));
  cores.set(client, core);
  return client;
}

export function coreOf(client: Client): ClientCore | undefined {
  return cores.get(client);
}
