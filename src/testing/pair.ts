import type { Client } from '../api/client.js';
import { createClient, type ClientOptions } from '../api/create-client.js';
import { createServer, type ServerOptions } from '../api/create-server.js';
import type { ApiOf, Contract, ImplementationOf } from '../exports/contract.js';
import type { AnyExportOptions, ContractOptions, ExportOptions } from '../exports/export-options.js';
import type { RemoteRef } from '../references/remote-ref.js';
import type { Remote } from '../references/remote-types.js';
import type { Server } from '../server/server.js';
import { checkOptions } from '../support/options.js';
import { createTestPki, type TestPki } from './pki.js';

/** The options of {@link createTestPair}. */
export interface TestPairOptions {
  /** Default: a new PKI. */
  pki?: TestPki;
  /** The server's options, laid over the PKI's trust and the identity `spiffe://dev.test/server`. */
  server?: ServerOptions;
  /**
   * The client's options, laid over the PKI's trust and the identity `spiffe://dev.test/client`. With a `token` there
   * is no such identity.
   */
  client?: ClientOptions;
}

/** A server with one object, and a client with a stub for it. */
export interface TestPair<T> extends AsyncDisposable {
  /** Calls the object. */
  readonly stub: Remote<T>;
  /** The reference to the object. */
  readonly ref: RemoteRef<T>;
  /** The server that exports the object. */
  readonly server: Server;
  /** The client behind `stub`. */
  readonly client: Client;
  /** The authority that issued both certificates. */
  readonly pki: TestPki;
  /** Closes the client and the server at once. */
  close(): Promise<void>;
}

/** Exports an object under a contract on loopback, and gives a stub that calls it over real mutual TLS. */
export function createTestPair<C extends Contract>(
  impl: ImplementationOf<C>,
  exported: ContractOptions<C>,
  options?: TestPairOptions,
): Promise<TestPair<ApiOf<C>>>;
/** Exports an object on loopback, and gives a stub that calls it over real mutual TLS. */
export function createTestPair<T extends object>(
  impl: T,
  exported: ExportOptions<T>,
  options?: TestPairOptions,
): Promise<TestPair<T>>;
export async function createTestPair(
  impl: object,
  exported: AnyExportOptions,
  options: TestPairOptions = {},
): Promise<TestPair<unknown>> {
  checkOptions(options, ['pki', 'server', 'client'], 'createTestPair');
  const pki = options.pki ?? (await createTestPki());
  const { trust } = pki;
  const server = await createServer({ trust, identity: await pki.identity('server'), ...options.server });
  try {
    const ref = server.exportObject(impl, exported as ExportOptions<object>);
    // A client with a token gets no identity, since it would offer its certificate first and never send the token.
    const identity = options.client?.token === undefined ? await pki.identity('client') : undefined;
    const client = createClient({ trust, identity, ...options.client });
    const close = async (): Promise<void> => {
      await client.close();
      await server.close({ graceMs: 0 });
    };
    return { stub: client.stub<unknown>(ref), ref, server, client, pki, close, [Symbol.asyncDispose]: close };
  } catch (error) {
    await server.close();
    throw error;
  }
}
