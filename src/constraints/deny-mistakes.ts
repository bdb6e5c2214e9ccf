// A mistake in `allow` locks someone out, and shows at once. A mistake in `deny` lets someone in, and never shows.
import { isRecord } from '../support/options.js';
import { quoted } from '../support/text.js';
import type { ClaimRule, ClaimValue } from './claims.js';
import { normalizePattern } from './principal.js';
import { isSpiffeId } from './refused-names.js';
import type { CallerRule } from './token-rule.js';

type Sign = readonly [test: (text: string) => boolean, problem: string];

const PLACEHOLDER: Sign = [
  (text) => /\$\{|\{\{|(^|[#/:=])(\$[A-Z_]{2,}|<[\w -]+>|%[A-Z_]{3,}%)/.test(text),
  'holds a placeholder that nothing fills in',
];
const PADDED = 'has a space at an end, which counts as part of it';

const NAME_SIGNS: readonly Sign[] = [
  PLACEHOLDER,
  [
    (name) => name.startsWith('spiffe:') && name !== 'spiffe://*' && !isSpiffeId(name.replace(/\/\*$/, '/x')),
    'is no SPIFFE id, which has a lower-case domain and a path of letters, digits and ._-; if certificates do carry it, put uri: in front',
  ],
  [(name) => /^spiffe:\/\/[^/*]*$/.test(name), 'names a trust domain, and not its ids; end it with /*'],
  [
    (name) => name.startsWith('dns:') && !/^dns:[\w-]+(\.[\w-]+)*\.?$/.test(name),
    'is not one host name, and covers no hosts below it; list each in full',
  ],
  [
    (name) => name.startsWith('email:') && !/^email:[!-?A-~]+@[\w.-]+$/.test(name),
    'is not one address in ASCII; list each in full',
  ],
  [
    (name) => /^x500:(C|DC)=.*,CN=[^,]*$/.test(name),
    'is back to front; start with CN, or write it with slashes, as /C=…/CN=…',
  ],
  [(name) => /^uri:.*[^!-~]/.test(name), 'has a character that a URI in a certificate cannot have; percent-encode it'],
  [(name) => /^jwt:[^#]*\s#|^jwt:[^#]*#\s|^jwt:.*\s$/.test(name), PADDED],
  [(name) => /^jwt:.*\{tenantid\}/i.test(name), 'has {tenantid}, which only the issuer of a rule on claims may have'],
];

const VALUE_SIGNS: readonly Sign[] = [
  PLACEHOLDER,
  [(text) => /\*|^\^|^\/.+\/[gi]+$/.test(text), 'is compared exactly, with no wildcards; list the values in full'],
  [(text) => /^@.+\./.test(text), 'is compared with the whole claim, and not with its end; list the values in full'],
  [(text) => text !== text.trim(), PADDED],
  [
    (text) => /[,|]/.test(text) && /^[\w:.@-]+( *, *[\w:.@-]+| +\| +[\w:.@-]+)+$/.test(text),
    'is one text; for several values, write a list in [ ]',
  ],
];

// These claims are text by the standards, or are ids that GitHub and GitLab write as text.
const TEXT_CLAIMS = [
  ...['iss', 'sub', 'aud', 'jti', 'azp', 'client_id', 'scope', 'scp', 'sid', 'email', 'name', 'preferred_username'],
  ...['phone_number', 'repository_id', 'repository_owner_id', 'actor_id', 'run_id', 'project_id', 'namespace_id'],
];
// A URL, a domain and Entra's `extn.` are names with dots that issuers do use.
const DOTTED_ON_PURPOSE = /[:/]|^extn\.|\.(io|com|org|net)$/;
const DIRECTORY_PART = /^[a-z]+=[^,]*$/i;
const DIRECTORY_PARENT = /^(OU|DC|O|L|ST|C)=[^,]*$/i;

/** Says why a parsed entry of `deny` seems not to match the callers whom it was written for. */
export function mistakesInDeny(entry: CallerRule): string[] {
  if (typeof entry !== 'string') return claimMistakes(entry.claims, true).map((text) => `deny has ${text}`);
  const name = normalizePattern(entry, 'deny');
  const problem = problemIn(name, NAME_SIGNS);
  return problem ? [`deny has ${quoted(entry)}, which ${problem}`] : [];
}

function problemIn(text: string, signs: readonly Sign[]): string | undefined {
  return signs.find(([test]) => test(text))?.[1];
}

function claimMistakes(rule: ClaimRule, isTop: boolean): string[] {
  return Object.entries(rule).flatMap(([name, wanted]) => {
    const claim = `the claim ${quoted(name)}`;
    if (/[.[]/.test(name) && !DOTTED_ON_PURPOSE.test(name)) {
      return [`${claim}, which is one name and not a path; write nested claims nested, as { a: { b: … } }`];
    }
    if (isRecord(wanted)) return claimMistakes(wanted, false);
    const values = [wanted].flat();
    if (isSplitDirectoryName(values)) {
      return [`${claim} with a directory name that is split at its commas; put the whole name in quotes`];
    }
    return values.flatMap((value) => {
      const problem = valueProblem(value, values, isTop && TEXT_CLAIMS.includes(name));
      return problem ? [`${claim} with ${typeof value === 'string' ? quoted(value) : value}, which ${problem}`] : [];
    });
  });
}

function isSplitDirectoryName(values: readonly ClaimValue[]): boolean {
  const texts = values.map(String);
  return texts.some((text, at) => DIRECTORY_PART.test(text) && DIRECTORY_PARENT.test(texts[at + 1] ?? ''));
}

/** A list that has a value both as text and in its own type is right, whichever the issuer writes. */
function valueProblem(value: ClaimValue, listed: readonly ClaimValue[], isText: boolean): string | undefined {
  if (typeof value !== 'string') {
    return isText && !listed.includes(String(value)) ? 'is not text, as that claim is; put it in quotes' : undefined;
  }
  const meant = /^(true|yes|on)$/i.test(value) || (/^(false|no|off)$/i.test(value) ? false : undefined);
  if (meant === undefined || isText || listed.includes(meant)) return problemIn(value, VALUE_SIGNS);
  return `is text, and does not match ${meant}; write ${meant} without quotes, or list both`;
}
