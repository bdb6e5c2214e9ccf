import { NO_SCOPES } from '../calls/scope.js';
import { dialFromBrowser } from '../transport/browser-channel.js';
import type { Endpoint } from '../transport/endpoint.js';
import type { Platform } from './platform.js';

// The browser has checked the certificate against the host, and tells a page nothing more about the certificate.
function serverNames({ tls, host }: Endpoint): string[] {
  if (!tls) return [];
  return /^[\d.]+$|:/.test(host) ? [`ip:${host}`] : [`dns:${host}`];
}

export const browserPlatform: Platform = {
  scopes: NO_SCOPES,
  identities: () => [],
  onChange: () => () => undefined,
  serverNames,
  // A browser may well use the hybrid key exchange, but a page can neither require it nor learn whether it was used.
  hasPostQuantum: () => false,
  dial: async ({ endpoint, signal }) => ({
    channel: await dialFromBrowser(endpoint, signal),
    server: serverNames(endpoint),
    hidesCertificate: true,
  }),
};
