// A simulated call exists only as facts, and is put before the same admission code that a server runs.
import { admit } from '../access/admission.js';
import { callerOf, type Caller } from '../access/allow.js';
import { Login } from '../access/login.js';
import type { Declared } from '../access/rules.js';
import { alternativesOf } from '../constraints/constraint.js';
import { normalizePrincipal, principalType } from '../constraints/principal.js';
import type { Sourced } from '../constraints/sourced.js';
import { patternsIn } from '../constraints/token-rule.js';
import { Contract } from '../exports/contract.js';
import type { AnyExportOptions } from '../exports/export-options.js';
import { ExportedObject, type ExportedMethod } from '../exports/exported-object.js';
import { rulesAlone } from '../exports/inherited.js';
import { chooseScopes } from '../negotiation/grant-scopes.js';
import { chooseGrantWindow } from '../negotiation/grant-window.js';
import type { PolicySource } from '../negotiation/policy-source.js';
import { requiredTypes } from '../negotiation/requirements.js';
import { isRecord } from '../support/options.js';
import { claimsOfToken, entriesOf, type Claims } from './sample-tokens.js';

/** For each type of principal, a name that no policy is likely to mention. */
export const STRANGERS: readonly string[] = [
  'spiffe://stranger.test/someone',
  'x500:CN=stranger',
  'dns:stranger.test',
  'email:someone@stranger.test',
  'uri:https://stranger.test/someone',
  'jwt:https://stranger.test#someone',
];

const DAY_MS = 86_400_000;
const GRANT_LIFETIME_MS = 5 * 60_000;
const TOKEN_LIFETIME_S = 3600;

export interface SimulatedCall {
  readonly principals: readonly string[];
  readonly claims?: Caller['claims'];
  /** The principals of each service that acts for the caller. */
  readonly hops?: readonly (readonly string[])[];
  /** The principals of the certificate that brings a token, if that certificate is not the nearest actor's. */
  readonly via?: readonly string[] | undefined;
  readonly encrypted: boolean;
  /** Whether the caller gives the server a grant, with the times and scopes that the method asks for. */
  readonly delegates: boolean;
}

/** An export with these options and no implementation. */
export function simulatedObject(options: AnyExportOptions, declared: Declared, policy?: PolicySource): ExportedObject {
  const listed = isRecord(options.methods) ? Object.keys(options.methods) : [];
  const names = options.contract instanceof Contract ? [...options.contract.methods.keys()] : listed;
  const impl = Object.fromEntries(names.map((name) => [name, () => undefined]));
  return new ExportedObject('simulated', impl, options, rulesAlone(declared), policy);
}

/** The caller as the method would see it, or nothing if the call is refused. */
export function admittedCaller(method: ExportedMethod, call: SimulatedCall, now: number): Caller | undefined {
  const { principals, hops = [], encrypted, delegates } = call;
  const caller = callerIn(call, now);
  if (!caller) return undefined;
  const { require } = method.rules.constraints;
  const widest = { notBefore: now - DAY_MS, notAfter: now + DAY_MS };
  const delegation = delegates ? chooseGrantWindow({ require, prefer: [] }, widest, now, GRANT_LIFETIME_MS) : undefined;
  if (delegates && !delegation) return undefined;
  // The server is assumed to have the names that its own rules ask for.
  const server = encrypted ? ['dns:this-server', ...listsIn(require, 'ServerMinPrincipal').flat()] : [];
  const facts = {
    client: principals,
    server,
    integrity: encrypted,
    confidentiality: encrypted,
    postQuantum: encrypted && requiredTypes(require).has('PostQuantum'),
    delegation,
    delegationScopes: principals.some(isToken) ? [] : chooseScopes(require),
  };
  return admit(new Login({ caller, facts, hops, lapse: () => undefined }), method, now) ? undefined : caller;
}

/** A token also has the claims without which no server would accept it, and names its actors in `act`. */
function callerIn(
  { principals, claims = {}, hops = [], via = hops[0] }: SimulatedCall,
  now: number,
): Caller | undefined {
  const token = principals.find(isToken);
  if (token === undefined) return callerOf(principals, {}, hops.flat());
  const iat = Math.floor(now / 1000);
  const acting = hops.reduceRight<Claims>((earlier, [sub]) => ({ act: { sub, ...earlier } }), {});
  const all = claimsOfToken(token, { aud: 'server.test', iat, exp: iat + TOKEN_LIFETIME_S, ...acting, ...claims });
  return all && callerOf(principals, all, hops.flat(), via);
}

/** The values of the constraints of one type that takes a list, alternatives included. */
export function listsIn(constraints: readonly Sourced[], type: `${string}Principal${'' | 'Type'}`): string[][] {
  return constraints
    .flatMap(({ constraint }) => alternativesOf(constraint))
    .flatMap((each) => (each.type === type ? [[...each.value]] : []));
}

/** The principals and patterns that a method's rules mention for its callers. */
export function callersIn({ rules }: ExportedMethod): string[] {
  const patterns = patternsIn(entriesOf(rules));
  const required = (['ClientMinPrincipal', 'ClientMaxPrincipal'] as const).flatMap((type) =>
    listsIn(rules.constraints.require, type),
  );
  return [...new Set([...patterns, ...required.flat()])];
}

/** A principal that the pattern matches. */
export function sampleOf(pattern: string): string {
  const sample = /^jwt:[^#]*\/\*$/i.test(pattern) ? 'someone#someone' : 'someone';
  return normalizePrincipal(pattern.replace(/(?<=[/#])\*$/, sample), 'a pattern');
}

export function isToken(principal: string): boolean {
  return principalType(principal) === 'jwt';
}

const MAX_COMBINATIONS = 64;

/** Credentials with this name and as few others as could satisfy the method's requirements on a certificate. */
export function credentialsWith(name: string, method: ExportedMethod): string[][] {
  if (isToken(name)) return [[name]];
  const { require } = method.rules.constraints;
  const fillers = [...listsIn(require, 'ClientMaxPrincipal').flat(), ...STRANGERS];
  const additions = (names: string[], requirement: Sourced): string[][] => [
    ...listsIn([requirement], 'ClientMinPrincipal'),
    ...listsIn([requirement], 'ClientMinPrincipalType').map((types) =>
      types.map((type) => [...names, ...fillers].find((each) => principalType(each) === type)!),
    ),
  ];
  let credentials = [[name]];
  for (const requirement of require) {
    const grown = credentials.flatMap((names) =>
      additions(names, requirement).map((more) => [...new Set([...names, ...more])]),
    );
    if (grown.length > 0) credentials = grown.slice(0, MAX_COMBINATIONS);
  }
  return [[name], ...credentials.filter((names) => names.length > 1 && !names.some(isToken))];
}
