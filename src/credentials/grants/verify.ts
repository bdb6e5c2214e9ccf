import { isStringList } from '../../support/options.js';
import type { Trust } from '../certificates/trust.js';
import { linkHash } from './claims.js';
import { grantRefusal, MAX_GRANT_HOPS, MAX_GRANT_LENGTH, namesDelegate, type Grant } from './grant.js';
import { verifyLink, type GrantLink } from './link.js';
import { widening } from './scope.js';

const MAX_LINKS = MAX_GRANT_HOPS + 1;

/**
 * Verifies a delegation from a peer. The server must still check that the presenter is the delegate, that the window
 * has begun, and that each call lies within `servers`, `methods` and `scopes`.
 */
export async function verifyGrant(chain: unknown, trust: Trust, now: number, toleranceMs: number): Promise<Grant> {
  const texts = checkShape(chain);
  const links: GrantLink[] = [];
  for (const text of texts) {
    const name = texts.length === 1 ? 'The grant' : `Link ${links.length + 1} of the grant`;
    const link = await verifyLink(text, name, trust, now);
    checkSuccession(link, links.at(-1), name);
    links.push(link);
  }

  const { delegate, notBefore, notAfter, servers, methods, hops } = links.at(-1)!;
  if (!(now < notAfter + toleranceMs)) {
    throw grantRefusal(
      'grant-expired',
      `The grant ended ${Math.round(now - notAfter) / 1000} s ago by the server's clock; get a new one, or check the clocks`,
    );
  }
  // A link lists only the scopes that it adds, so no hop can leave a scope out.
  const scopes = links.flatMap((link) => link.scopes ?? []);
  return Object.freeze({
    chain: texts,
    principals: links[0]!.signer.principals,
    signers: Object.freeze(links.map(({ signer }) => signer)),
    delegate,
    notBefore,
    notAfter,
    servers,
    methods,
    scopes: scopes.length > 0 ? Object.freeze(scopes) : undefined,
    hops,
    ids: Object.freeze(links.map(({ id }) => id)),
  });
}

function checkShape(chain: unknown): readonly string[] {
  const texts = Array.isArray(chain) && chain.length <= MAX_LINKS ? Array.from<unknown>(chain) : [];
  if (texts.length === 0 || !isStringList(texts)) {
    throw grantRefusal('grant-malformed', `A grant must be a list of 1 to ${MAX_LINKS} strings`);
  }
  if (texts.reduce((length, text) => length + text.length, 0) > MAX_GRANT_LENGTH) {
    throw grantRefusal('grant-malformed', `The grant is over ${MAX_GRANT_LENGTH} characters long`);
  }
  return Object.freeze(texts);
}

function checkSuccession(link: GrantLink, parent: GrantLink | undefined, name: string): void {
  if (link.parentHash !== (parent && linkHash(parent.text))) {
    throw grantRefusal('grant-altered', `${name} was signed for another place in a chain; send all links, in order`);
  }
  if (!parent) return;
  if (!namesDelegate(parent.delegate, link.signer.principals)) {
    throw grantRefusal('grant-wrong-delegate', `${name} is not signed by the delegate of the link before it`);
  }
  if (parent.hops === 0) {
    throw grantRefusal('grant-no-hops', `${name} is one hop too many; the original caller must allow more hops`);
  }
  const fault = widening(link, parent);
  if (fault) throw grantRefusal('grant-widened', `${name} ${fault} than the link before it; a hop can only narrow`);
}
