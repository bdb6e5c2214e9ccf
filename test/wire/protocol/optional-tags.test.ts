import { readFileSync } from 'node:fs';
import { unpack } from 'msgpackr';
import { RemoteRef } from 'securecall';
import { describe, expect, it } from 'vitest';
import { Flag, Kind, rawClient, rawServer, verbatim } from '../../support/raw-peer.js';
import { connect, failureOf, startClient } from '../../support/world.js';

const recorded = JSON.parse(readFileSync(new URL('../../fixtures/optional-tags-v1.json', import.meta.url), 'utf8'));

class Money {
  constructor(readonly cents: bigint) {}
}
const types = {
  Money: { is: (value) => value instanceof Money, encode: ({ cents }) => cents, decode: (cents) => new Money(cents) },
};
const VALUES = [
  ['binary', 'Int16Array', Int16Array.of(1, -2)],
  ['url', 'URL', new URL('https://example.com/a')],
  ['type', 'Money', new Money(255n)],
];

it.each(VALUES)('reads and writes the tag %s as it was recorded', async (tag, _, value) => {
  let received;
  const { server, ref } = await connect({ echo: (given) => (received = given) }, { server: { types } });
  const peer = await rawClient(server, { identity: 'alice' });
  expect(peer.welcome.tags).toEqual(Object.keys(recorded));
  peer.send(Kind.HELLO, 0, [{ tags: Object.keys(recorded) }]);
  const bytes = Buffer.from(recorded[tag], 'hex');
  const { result } = await peer.call(ref, 'echo', verbatim([0x91, ...bytes]), { flags: Flag.TAGGED });
  expect([received, result]).toStrictEqual([value, unpack(bytes)]);
});

describe('a peer that has not offered the optional tags', () => {
  async function olderClient(impl, server = {}) {
    const pair = await connect(impl, { server: { types, ...server } });
    const peer = await rawClient(pair.server, { identity: 'alice' });
    peer.send(Kind.HELLO, 0, [{ flags: Flag.RECORDS | Flag.SAME_HEAD }]);
    return peer.call(pair.ref, 'get');
  }

  it.each(VALUES)('is sent no argument with the tag %s, and the caller is told why', async (_, name, value) => {
    const raw = await rawServer({ welcome: { flags: Flag.RECORDS | Flag.SAME_HEAD } });
    const stub = (await startClient(undefined, { types })).stub(RemoteRef.fromJSON(raw.reference()));
    const error = await failureOf(stub.ask(1n, { rows: [0, value, value] }));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', outcome: 'not-run' });
    expect(error.message).toContain(`args[1].rows[1] is an instance of ${name}, which the peer cannot read`);
    await raw.peers[0].settled();
    expect(raw.peers[0].unread.map(({ kind }) => kind)).toEqual([Kind.HELLO]);
  });

  it('is told why it gets no such result', async () => {
    const { error } = await olderClient({ get: () => ({ home: new URL('https://example.com/') }) });
    expect(error).toMatchObject({
      outcome: 'ran',
      message: expect.stringContaining('result.home is an instance of URL'),
    });
  });

  it('gets what toJSON() gives', async () => {
    expect(
      await olderClient({
        get: () =>
          new (class {
            toJSON = () => 'plain';
          })(),
      }),
    ).toEqual({ result: 'plain' });
  });

  it('gets an error without the fields that it could not read', async () => {
    class Overdrawn extends Error {
      missing = new Money(5n);
    }
    const { thrown } = await olderClient(
      { get: () => Promise.reject(new Overdrawn('short')) },
      { errors: [Overdrawn] },
    );
    expect(thrown).toEqual({ $: ['error', { name: 'Error', message: 'short' }] });
  });
});
