import type { Runtime } from '../../calls/runtime.js';
import type { ExportedMethod } from '../../exports/exported-object.js';
import type { ExportTable } from '../exports/export-table.js';
import type { Described } from './document.js';

/** What a server serves over HTTP, under the rules in force now. */
export function describeServed(
  exports: ExportTable,
  { logger, values }: Pick<Runtime, 'logger' | 'values'>,
): Described {
  const capabilities = exports.site.capabilities();
  const methods = exports.services().flatMap((object) => [...object.methods.values()]);
  return {
    methods: methods
      .filter((method) => !requires(method, 'Delegation.YES'))
      .map((method) => ({
        service: method.object.name,
        name: method.name,
        signature: method.signature,
        takesAnonymous: !requires(method, 'ClientAuthentication.YES'),
      })),
    servers: exports.site.endpoints().flatMap(({ url }) => (url.startsWith('ws') ? url.replace('ws', 'http') : [])),
    errors: [...values.errors.keys()],
    takesCertificates: capabilities.some(({ takesCertificates }) => takesCertificates),
    takesTokens: capabilities.some(({ takesTokens }) => takesTokens),
    warn: (message) => logger.warn({}, message),
  };
}

function requires({ rules }: ExportedMethod, name: string): boolean {
  return rules.constraints.require.some(({ constraint }) => constraint.toJSON() === name);
}
