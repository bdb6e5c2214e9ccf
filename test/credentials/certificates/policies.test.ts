import { loadTrust } from 'securecall';
import { describe, expect, it } from 'vitest';
import { ca, der, extension, integer, leaf, oid, sequence } from './mint.js';
import { peerFrom, reasonOf } from './workshop.js';

const [STAFF, GUEST, ANY] = ['1.2.3.1', '1.2.3.2', '2.5.29.32.0'];
const has = (...ids) => extension('2.5.29.32', sequence(ids.map((id) => sequence(oid(id)))), true);
const maps = (...pairs) => extension('2.5.29.33', sequence(pairs.map((pair) => sequence(pair.map(oid)))), true);
const requires = (after) => extension('2.5.29.36', sequence(integer(after, 0x80)), true);
const REQUIRES_UNMAPPED = extension('2.5.29.36', sequence(integer(0, 0x80), integer(0, 0x81)), true);
const NO_ANY = extension('2.5.29.54', integer(0), true);

/** The verdict on a grant's signer, given the extensions of each certificate from the root down. */
async function verdict(...chain) {
  const root = ca(undefined, 'Root', chain[0]);
  const issuer = chain.slice(1, -1).reduce((above, extensions, depth) => ca(above, `CA ${depth}`, extensions), root);
  const peer = peerFrom(leaf(issuer, 'alice', chain.at(-1)).chain);
  return reasonOf((await loadTrust(root.pem)).validate(peer, Date.now()));
}

describe('a chain with policy extensions', () => {
  it.each<[string, ...Buffer[][]]>([
    ['policies that no CA requires', [], [has(STAFF)], [has(GUEST)]],
    ['the required policy', [], [has(STAFF), requires(0)], [has(GUEST, STAFF)]],
    ['a policy under anyPolicy', [], [has(ANY), requires(0)], [has(GUEST)]],
    ['anyPolicy for the required one', [], [has(STAFF), requires(0)], [has(ANY)]],
    [
      'the policy that the required one is mapped to',
      [],
      [has(STAFF), requires(0), maps([STAFF, GUEST])],
      [has(GUEST)],
    ],
    ['a requirement that starts below the leaf', [], [requires(2)], []],
  ])('may sign grants with %s', async (_, ...chain) => expect(await verdict(...chain)).toBe('ok'));

  it.each<[string, ...Buffer[][]]>([
    ['no policy where one is required', [], [has(STAFF), requires(0)], []],
    ['no policy where the root requires one', [requires(0)], []],
    ['another policy', [], [has(STAFF), requires(0)], [has(GUEST)]],
    ['a CA between that lacks it', [], [has(STAFF), requires(0)], [], [has(STAFF)]],
    ['a requirement that has just started', [], [requires(2)], [], []],
    [
      'the name that a policy had before its mapping',
      [],
      [has(STAFF), requires(0), maps([STAFF, GUEST])],
      [has(STAFF)],
    ],
    ['an inhibited mapping', [], [has(STAFF), REQUIRES_UNMAPPED], [has(STAFF), maps([STAFF, GUEST])], [has(GUEST)]],
    ['an inhibited anyPolicy', [], [has(STAFF), requires(0), NO_ANY], [has(ANY)]],
    ['an inhibited anyPolicy in a CA', [], [has(STAFF), requires(0), NO_ANY], [has(ANY)], [has(STAFF)]],
    ['no policy where the leaf itself requires one', [], [], [requires(0)]],
    ['a mapping of anyPolicy', [], [has(ANY), maps([ANY, GUEST])], [has(GUEST)]],
    ['constraints that cannot be read', [], [extension('2.5.29.36', sequence(der(0x80)))], []],
  ])('may not with %s', async (_, ...chain) => expect(await verdict(...chain)).not.toBe('ok'));

  it('is judged at once where the tree of policies would have a billion nodes', async () => {
    const ids = Array.from({ length: 14 }, (_, index) => `1.2.3.${index}`);
    const level = [has(...ids), requires(0), maps(...ids.flatMap((from) => ids.map((to) => [from, to])))];
    expect(await verdict([], ...Array(8).fill(level), [has(STAFF)])).toBe('ok');
    expect(await verdict([], ...Array(8).fill(level), [has('1.2.4')])).toBe('certificate-policy');
  });
});
