import type { CompactJWSHeaderParameters } from 'jose';
import { CompactSign } from 'jose/jws/compact/sign';
import { includesScope } from '../../constraints/delegation-scope.js';
import { RemoteError } from '../../errors.js';
import { invalidArgument } from '../../support/options.js';
import type { IdentityMaterial } from '../certificates/identity.js';
import { GRANT_KEY_TYPES, grantAlgorithm } from './algorithm.js';
import { checkNames, checkTerms, encodeClaims } from './claims.js';
import { GRANT_TYPE, grantRefusal, MAX_GRANT_LENGTH, namesDelegate, type Grant, type GrantTerms } from './grant.js';
import { narrow } from './scope.js';

const badTerms = (fault: string): Error => invalidArgument(`The grant cannot be signed: ${fault}`);

/** Signs a grant. With `parent`, gives the parent's chain and one more link, cut down to what the parent allows. */
export async function signGrant(
  signer: IdentityMaterial,
  terms: GrantTerms,
  parent?: Grant,
): Promise<readonly string[]> {
  const wanted = {
    ...checkNames(terms, badTerms),
    // The times are rounded inwards, so that rounding never allows more than was asked for.
    notBefore: Math.ceil(terms.notBefore),
    notAfter: Math.floor(terms.notAfter),
    hops: terms.hops,
  };
  const added = terms.scopes?.filter((scope) => !includesScope(parent?.scopes ?? [], scope));
  // A link with no scope has no `scopes` claim, so that a server which knows no scopes accepts the link.
  const scopes = added?.length ? added : undefined;
  const granted = checkTerms({ ...(parent ? passOn(parent, signer, wanted) : wanted), scopes }, badTerms);
  const link = await new CompactSign(encodeClaims(granted, parent?.chain.at(-1)))
    .setProtectedHeader(headerOf(signer))
    .sign(signer.privateKey);
  const chain = [...(parent?.chain ?? []), link];
  if (chain.reduce((length, text) => length + text.length, 0) > MAX_GRANT_LENGTH) {
    throw badTerms(`it would be over ${MAX_GRANT_LENGTH} characters long; list fewer servers, methods and scopes`);
  }
  return Object.freeze(chain);
}

function passOn(parent: Grant, signer: IdentityMaterial, wanted: GrantTerms): GrantTerms {
  if (parent.hops < 1) {
    throw grantRefusal('grant-no-hops', 'The grant may not be passed on; the original caller must allow more hops');
  }
  if (!namesDelegate(parent.delegate, signer.principals)) {
    throw grantRefusal(
      'grant-wrong-delegate',
      'The grant was given to another identity; pass it on with the certificate that received it',
    );
  }
  const terms = narrow(wanted, parent);
  if (terms.notAfter <= terms.notBefore) {
    throw grantRefusal('grant-expired', "The wanted window lies outside the caller's grant; the caller must renew it");
  }
  for (const field of ['servers', 'methods'] as const) {
    if (terms[field]?.length !== 0) continue;
    throw grantRefusal('grant-widened', `The caller's grant allows none of the wanted ${field}; it must list them`);
  }
  return terms;
}

function headerOf(signer: IdentityMaterial): CompactJWSHeaderParameters {
  const alg = grantAlgorithm(signer.privateKey);
  if (!alg) {
    throw new RemoteError('INVALID_CREDENTIAL', `This key cannot sign grants; use ${GRANT_KEY_TYPES}`, {
      reason: 'grant-key-type',
    });
  }
  return { alg, typ: GRANT_TYPE, x5c: signer.chain.map(({ raw }) => raw.toString('base64')) };
}
