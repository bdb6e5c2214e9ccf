import type { X509Certificate } from 'node:crypto';
import { Server as NetServer } from 'node:net';
import { hostname } from 'node:os';
import { resolve } from 'node:path';
import { Server as TlsServer } from 'node:tls';
import { checkOptions, checkType, invalidArgument, isListOf, isRecord } from '../../support/options.js';
import { endpointAt, parseEndpoint, type Endpoint } from '../../transport/endpoint.js';
import { isCertifiedFor } from '../../transport/node/connect-errors.js';
import { hasHybridGroup, LACKS_HYBRID_GROUP } from '../../transport/node/post-quantum.js';
import { ENDPOINT_OPTIONS, type BaseServerOptions, type EndpointOptions } from '../options.js';

export interface CheckedEndpoint extends EndpointOptions {
  readonly host: string;
  readonly port: number;
  readonly path: string;
  readonly tls: boolean;
  readonly clientCertificates: boolean;
  readonly postQuantum: boolean;
}

const LOOPBACK = ['127.0.0.1', '::1', 'localhost'];
const WILDCARD = ['0.0.0.0', '::'];
// Linux and macOS silently cut a longer path short.
const MAX_SOCKET_PATH_BYTES = 103;

export function endpointsOf(options: BaseServerOptions): CheckedEndpoint[] {
  const endpoints = allEndpoints(options);
  if (options.proxy && !endpoints.some(({ clientCertificates }) => clientCertificates)) {
    const needs =
      "`trust` and a TLS endpoint that asks for certificates (on the application's server, requestCert: true)";
    throw invalidArgument(`createServer: proxy needs ${needs}, so that the proxy can prove who it is`);
  }
  return endpoints;
}

function allEndpoints(options: BaseServerOptions): CheckedEndpoint[] {
  const { endpoints } = options;
  if (endpoints === undefined) return [checked(options, options)];
  const stray = ENDPOINT_OPTIONS.find((name) => options[name as keyof EndpointOptions] !== undefined);
  if (stray) throw invalidArgument(`createServer: with endpoints, ${stray} belongs inside each endpoint`);
  if (!isListOf(endpoints, isRecord) || endpoints.length === 0 || endpoints.length > 16) {
    throw invalidArgument('createServer: endpoints must be a list of 1 to 16 endpoints');
  }
  return endpoints.map((endpoint, index) => {
    checkOptions(endpoint, ENDPOINT_OPTIONS, `createServer: endpoints[${index}]`);
    return checked(endpoint, options);
  });
}

function checked(given: EndpointOptions, { identity, trust }: BaseServerOptions): CheckedEndpoint {
  const fail = (text: string): never => {
    throw invalidArgument(`createServer: ${text}`);
  };
  for (const name of ['host', 'path', 'socketPath', 'advertise'] as const)
    checkType(given[name], 'string', `createServer: ${name}`);
  for (const name of ['tls', 'clientCertificates', 'postQuantum'] as const)
    checkType(given[name], 'boolean', `createServer: ${name}`);
  const { host = '127.0.0.1', port = 0, path = '/', server, advertise, tls = given.socketPath === undefined } = given;
  const socketPath = given.socketPath === undefined ? undefined : resolve(given.socketPath);
  if (!Number.isInteger(port) || port < 0 || port > 65_535) fail('port must be a whole number from 0 to 65535');
  // A client would resolve a segment of dots, and so never ask for this path.
  if (!/^\/[\w.~/-]*$/.test(path) || /\/\.\.?(\/|$)/.test(path)) {
    fail('path must start with "/", need no escaping, and have no "." or ".." segment');
  }
  if (!host) fail('host must not be empty');
  if ([socketPath, server, given.host ?? given.port].filter((way) => way !== undefined).length > 1) {
    fail('give an endpoint a host and port, or a socketPath, or a server, and not several of them');
  }
  if (socketPath && (tls || path !== '/')) fail('a Unix socket has no TLS and no path; leave out tls and path');
  if (socketPath && Buffer.byteLength(socketPath) > MAX_SOCKET_PATH_BYTES)
    fail(`socketPath is too long for a Unix socket; its absolute path may have ${MAX_SOCKET_PATH_BYTES} bytes`);
  if (server !== undefined && !(server instanceof NetServer)) {
    fail("server must be an https.Server: what Express's app is given to, or Fastify's app.server");
  }
  if (server && server instanceof TlsServer !== tls) {
    fail(
      tls
        ? 'that server has no TLS; use an https.Server, or opt in with tls: false'
        : 'that server has TLS; leave out tls: false',
    );
  }
  if (server && given.clientCertificates !== undefined) {
    fail('clientCertificates does not apply to a shared server; set requestCert on that server');
  }
  const asks = server ? (server as { requestCert?: boolean }).requestCert : given.clientCertificates;
  const clientCertificates = tls && trust !== undefined && asks !== false;
  if (given.clientCertificates && !clientCertificates) fail('clientCertificates needs TLS and `trust`');
  if (tls && !server && !identity) fail('TLS needs an identity, from loadIdentity(); or opt out with tls: false');
  const { postQuantum = false } = given;
  if (postQuantum && (!tls || server)) fail("postQuantum needs TLS on a port of its own, not the application's server");
  if (postQuantum && !hasHybridGroup()) fail(`postQuantum is not available: ${LACKS_HYBRID_GROUP}`);
  const endpoint = {
    host: host.replace(/^\[|\]$/g, ''),
    port,
    path,
    tls,
    clientCertificates,
    postQuantum,
    socketPath,
    server,
    advertise,
  };
  // The result is unused. The call only refuses a bad `advertise` before anything listens.
  if (advertise !== undefined) advertised(endpoint, { host, port: 1 }, undefined);
  return endpoint;
}

/** The endpoint that references carry. */
export function advertised(
  { advertise, tls, path, socketPath }: CheckedEndpoint,
  bound: { host: string; port: number },
  certificate: X509Certificate | undefined,
): Endpoint {
  if (advertise !== undefined && /^(wss?:\/\/|unix:)/.test(advertise)) return parseEndpoint(advertise);
  if (socketPath) return parseEndpoint(`unix:${socketPath}`);
  if (advertise === undefined)
    return endpointAt(tls, reachableName(bound.host, tls ? certificate : undefined), bound.port, path);
  const [, host = advertise, port = bound.port] = /^(\[.*\]|[^:]*):(\d+)$/.exec(advertise) ?? [];
  if (host.includes('/')) throw invalidArgument('createServer: advertise is a host, host:port, or a wss:// URL');
  return endpointAt(tls, host, Number(port), path);
}

/** Gives a name for the listening address that is in the certificate, since clients will check the name. */
function reachableName(host: string, certificate: X509Certificate | undefined): string {
  const certified = [...(certificate?.subjectAltName ?? '').matchAll(/(?:^|, )(?:DNS|IP Address):([\w.:-]+)(?=,|$)/g)];
  const others = certified
    .map((match) => match[1]!)
    .filter((name) => !LOOPBACK.includes(name) && name !== '0:0:0:0:0:0:0:1');
  let candidates = [host, ...others];
  if (LOOPBACK.includes(host)) candidates = [host, 'localhost'];
  if (WILDCARD.includes(host)) candidates = [hostname(), ...others, 'localhost', '127.0.0.1'];
  return (certificate && candidates.find((name) => isCertifiedFor(certificate, name))) ?? candidates[0]!;
}
