import { quoted } from '../../../support/text.js';
import { type Facts, type NameConstraints, titleOf } from '../x509/facts.js';
import { type GeneralName, quotedName } from '../x509/names.js';
import { refusal, type ChainRefusal } from './standing.js';

const COMMON_NAME = '2.5.4.3';
const EMAIL_ADDRESS = '1.2.840.113549.1.9.1';
// OpenSSL has the same bound.
const MAX_COMPARISONS = 2 ** 20;
const HOST = /^(\*\.)?[\w-]+(\.[\w-]+)*$/;
const DOTTED_HOST = /^\w+(-+\w+)*(\.\w+(-+\w+)*)+$/;
// Versions of OpenSSL differ on where the host ends when a URI has user information or a later colon.
const HOST_OF_URI = /^[a-z][a-z\d+.-]*:\/\/([\w.-]+)(:\d+)?(\/[^:@]*)?$/i;

/**
 * Checks the names of a certificate against the constraints of a CA above it (RFC 5280, 4.2.1.10). With `strict`, a
 * constraint that applies and cannot be evaluated also refuses the certificate.
 */
export function checkNames(facts: Facts, isLeaf: boolean, ca: Facts, strict: boolean): ChainRefusal | undefined {
  const constraints = ca.nameConstraints;
  if (!constraints) return undefined;
  const refuse = (problem: string): ChainRefusal =>
    refusal('name-constraint', `certificate ${titleOf(facts)} has ${problem} the name constraints of ${titleOf(ca)}`);
  const names = namesOf(facts, isLeaf);
  if (names.length * (constraints.permitted.length + constraints.excluded.length) > MAX_COMPARISONS) {
    return refuse('too many names to check against');
  }
  for (const name of names) {
    const allowed = isAllowed(name, constraints);
    if (allowed === false) return refuse(`${describe(name)}, which is outside`);
    if (allowed === undefined && strict) return refuse(`${describe(name)}, which cannot be checked against`);
  }
  return undefined;
}

function namesOf({ subject, altNames }: Facts, isLeaf: boolean): GeneralName[] {
  const valuesOf = (type: string): string[] =>
    subject.rdns.flat().flatMap(({ oid, value }) => (oid === type ? [typeof value === 'string' ? value : ''] : []));
  // Host-name checks fall back on the common name, so the common name is constrained as a host name.
  const standsInForHost = isLeaf && !altNames.some(({ form }) => form === 'dns');
  const hosts = valuesOf(COMMON_NAME).filter((text) => DOTTED_HOST.test(text) || text.includes('\0'));
  return [
    ...(subject.rdns.length > 0 ? [{ form: 'directory', name: subject } as const] : []),
    ...valuesOf(EMAIL_ADDRESS).map((text) => ({ form: 'email', text }) as const),
    ...(standsInForHost ? hosts.map((text) => ({ form: 'dns', text }) as const) : []),
    ...altNames,
  ];
}

// Here and below, undefined means that the constraint cannot be evaluated.
function isAllowed(name: GeneralName, constraints: NameConstraints): boolean | undefined {
  const match = (bases: readonly GeneralName[]): (boolean | undefined)[] =>
    bases
      .filter((base) => applies(base, name))
      .map((base) => (constraints.hasDistances ? undefined : within(name, base)));
  const [permitted, excluded] = [match(constraints.permitted), match(constraints.excluded)];
  if (excluded.includes(true) || (permitted.length > 0 && permitted.every((found) => found === false))) return false;
  return permitted.includes(undefined) || excluded.includes(undefined) ? undefined : true;
}

function applies(base: GeneralName, name: GeneralName): boolean {
  if (name.form !== 'other') return base.form === name.form;
  return base.form === 'other' ? base.tag === name.tag : base.form === 'email' && name.isMailbox;
}

function within(name: GeneralName, base: GeneralName): boolean | undefined {
  if (name.form === 'directory' && base.form === 'directory') return name.name.key.startsWith(base.name.key);
  if (name.form === 'ip' && base.form === 'ip') return addressWithin(name.bytes, base.bytes);
  if (!('text' in name && 'text' in base) || !/^[!-~]*$/.test(base.text)) return undefined;
  if (name.form === 'dns') return hostWithin(name.text, base.text, true);
  if (name.form === 'uri') return hostWithin(HOST_OF_URI.exec(name.text)?.[1], base.text, false);
  return mailboxWithin(name.text, base.text);
}

// A base that starts with a dot stands for the hosts below it. A base without the dot includes those hosts only for DNS
// names.
function hostWithin(host: string | undefined, base: string, withSubdomains: boolean): boolean | undefined {
  if (host === undefined || !HOST.test(host)) return undefined;
  const [lower, domain] = [host.toLowerCase(), base.toLowerCase()];
  if (domain.startsWith('.')) return lower.endsWith(domain);
  return lower === domain || (withSubdomains && (domain === '' || lower.endsWith(`.${domain}`)));
}

function mailboxWithin(address: string, base: string): boolean | undefined {
  const [local, host, ...more] = address.split('@');
  const [baseHost = '', baseLocal, ...baseMore] = base.split('@').reverse();
  if (more.length + baseMore.length > 0 || !/^[!-~]+$/.test(address)) return undefined;
  if (baseLocal !== undefined && baseHost.startsWith('.')) return undefined;
  return hostWithin(host, baseHost, false) && (!baseLocal || baseLocal === local);
}

// The base is an address followed by a mask.
function addressWithin(address: Uint8Array, base: Uint8Array): boolean | undefined {
  if (![4, 16].includes(address.length) || ![8, 32].includes(base.length)) return undefined;
  if (base.length !== 2 * address.length) return false;
  return address.every((byte, index) => ((byte ^ base[index]!) & base[address.length + index]!) === 0);
}

function describe(name: GeneralName): string {
  if (name.form === 'directory') return `the name ${quotedName(name.name)}`;
  if (name.form === 'ip') return name.bytes.length === 4 ? `the address ${name.bytes.join('.')}` : 'an IPv6 address';
  return name.form === 'other' ? 'a name of another form' : `the name ${quoted(name.text)}`;
}
