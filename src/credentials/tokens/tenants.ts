// An issuer with a template for a name, as Entra ID has, stands for one issuer for each accepted tenant.
import { invalidArgument } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import { checkTexts } from './option-checks.js';

const PLACEHOLDER = /\{tenantid\}/gi;
const TENANT_ID = /^\w[\w.-]*$/;
const GUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/i;
// These aliases stand for many tenants in Entra's URLs, and are in no token.
const ALIASES = ['common', 'organizations', 'consumers'];

export interface Tenant {
  /** The `tid` of the tenant's tokens. */
  readonly id: string;
  /** The `iss` of the tenant's tokens. */
  readonly issuer: string;
}

export function withTenant(template: string, id: string): string {
  return template.replace(PLACEHOLDER, id);
}

/** Gives nothing for an issuer that is no template. */
export function checkTenants(template: string, tenants: unknown, where: string): Tenant[] | undefined {
  const isTemplate = template.search(PLACEHOLDER) >= 0;
  if (!isTemplate && tenants === undefined) return undefined;
  if (!isTemplate) throw invalidArgument(`${where}.tenants needs {tenantid} in the issuer`);
  if (tenants === undefined) {
    throw invalidArgument(`${where}: an issuer with {tenantid} needs tenants, the ids of those that are accepted`);
  }
  const ids = checkTexts(tenants, `${where}.tenants`).map((id) => {
    if (TENANT_ID.test(id) && !ALIASES.includes(id.toLowerCase())) return GUID.test(id) ? id.toLowerCase() : id;
    throw invalidArgument(
      `${where}.tenants: ${quoted(id)} is not the id of one tenant; list each as its tokens' "tid"`,
    );
  });
  return [...new Set(ids)].map((id) => ({ id, issuer: withTenant(template, id) }));
}
