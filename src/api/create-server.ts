import { COMMON_OPTIONS, functionList } from '../calls/runtime.js';
import type { Policy } from '../policy/index.js';
import { BASE_SERVER_OPTIONS, type BaseServerOptions } from '../server/options.js';
import { Server } from '../server/server.js';
import { copyOptions, invalidArgument } from '../support/options.js';
import type { Client } from './client.js';
import { coreOf, createClient } from './create-client.js';
import { checkLoaded, type SharedOptions } from './shared-options.js';

/** The options of {@link createServer}. */
export interface ServerOptions extends BaseServerOptions, SharedOptions {
  /**
   * The client that calls the references which this server makes or is sent. Default: a client with the server's
   * identity, trust and policy, which closes with the server.
   */
  client?: Client;
  /**
   * A policy on trial, from `loadPolicy`, which refuses nothing. Each admitted call that the policy would refuse is
   * audited with the decision `'would-refuse'`. Default: none.
   */
  shadowPolicy?: Policy;
}

const OPTIONS = [...BASE_SERVER_OPTIONS, ...COMMON_OPTIONS, 'client', 'policy', 'shadowPolicy', 'telemetry'];

/** Starts a server. By default it listens on loopback, on any free port, with TLS. */
export async function createServer(options: ServerOptions): Promise<Server> {
  options = copyOptions(options, OPTIONS, 'createServer');
  const { identity, trust, policy, shadowPolicy, telemetry, errors, types, logger, clock } = options;
  checkLoaded(options, identity === undefined ? [] : [identity], 'createServer');
  const own = functionList(options.interceptors, 'createServer: interceptors');
  const interceptors = telemetry ? [telemetry.aroundServerCall, ...own] : own;

  const client = options.client ?? createClient({ identity, trust, policy, telemetry, errors, types, logger, clock });
  const invoker = coreOf(client);
  if (!invoker) throw invalidArgument('createServer: client must be what createClient(…) gives');
  const stopWatching = identity && telemetry?.watchIdentity(identity);
  const afterClose = async (): Promise<void> => {
    stopWatching?.();
    if (!options.client) await client.close();
  };
  try {
    return await Server.start(
      { ...options, interceptors },
      {
        invoker,
        policy,
        shadowPolicy,
        onAudit: telemetry?.audited,
        queueObserver: telemetry?.queue,
        traceHeaders: telemetry?.traceHeaders,
      },
      afterClose,
    );
  } catch (error) {
    await afterClose();
    throw error;
  }
}
