// Plays one end of each recorded conversation, byte for byte, to today's code at the other end.
import { readFileSync } from 'node:fs';
import { unpackMultiple } from 'msgpackr';
import { describe, expect, it } from 'vitest';
import { Flag as IMPLEMENTED_FLAGS, Kind as IMPLEMENTED_KINDS } from '../../../src/wire/protocol.js';
import { Kind, rawClient, rawServer, type RawPeer } from '../../support/raw-peer.js';
import { clientFor, CLIENTS, startBank, validSinceRecording } from './conversations.js';

const read = (path) => readFileSync(new URL(path, import.meta.url), 'utf8');
const { credentials, conversations } = JSON.parse(read('../../fixtures/frames-v1.json'));
conversations.push(...JSON.parse(read('../../fixtures/shapes-v1.json')).conversations);
conversations.push(...JSON.parse(read('../../fixtures/ready-v1.json')).conversations);
conversations.push(...JSON.parse(read('../../fixtures/once-frames-v1.json')).conversations);

function messagesIn(hex: string) {
  const frame = Buffer.from(hex, 'hex');
  const messages = [];
  for (let at = 0; at < frame.length; at += frame.readUInt32BE(at)) {
    const data = frame.subarray(at + 10, at + frame.readUInt32BE(at));
    const values = data.length > 0 ? unpackMultiple(data) : [];
    messages.push({ kind: frame[at + 4], flags: frame[at + 5], id: frame.readUInt32BE(at + 6), values });
  }
  return messages;
}

/** Stands for the random id of a server or an object, or for a key's random series, and has the same length. */
const PLACEHOLDER = /^(random-id-\d{12}|0{32})$/;

/** The recorded value, with today's in the places that version 1 leaves open: ids, and the wording of failures. */
function expected(recorded, actual, ids: Map<string, string>) {
  if (typeof recorded === 'string' && PLACEHOLDER.test(recorded)) {
    return ids.get(recorded) ?? ids.set(recorded, actual).get(recorded);
  }
  if (Array.isArray(recorded)) return recorded.map((item, index) => expected(item, actual?.[index], ids));
  if (recorded?.constructor !== Object) return recorded;
  const fields = Object.entries(recorded).map(([key, item]) => [key, expected(item, actual?.[key], ids)]);
  return { ...Object.fromEntries(fields), ...('outcome' in recorded && { message: expect.any(String) }) };
}

async function play(frames, role: 'client' | 'server', peer: RawPeer): Promise<void> {
  const ids = new Map<string, string>();
  for (const { from, hex } of frames) {
    if (from === role) {
      const text = Buffer.from(hex, 'hex').toString('latin1');
      const live = text.replace(/random-id-\d{12}/g, (placeholder) => ids.get(placeholder) ?? placeholder);
      peer.sendFrame(Buffer.from(live, 'latin1'));
      continue;
    }
    for (const recorded of messagesIn(hex)) {
      const actual = await peer.next(({ kind, id }) => kind === recorded.kind && id === recorded.id);
      // How much credit to give is the receiver's choice, and a later release may add fields.
      const values = recorded.kind === Kind.CREDIT ? [expect.any(Number)] : recorded.values;
      expect(actual).toMatchObject({ ...recorded, values: expected(values, actual.values, ids) });
    }
  }
  await peer.closed;
  expect(peer.unread.filter(({ kind }) => kind !== Kind.CREDIT && kind !== Kind.CLOSE)).toEqual([]);
}

describe('version 1 of the protocol', () => {
  const playedTo = (end) => conversations.filter(({ pins }) => pins.includes(end));

  it.each(playedTo('server'))('is what the server speaks: $name', async ({ frames, certificate }) => {
    const server = await startBank(credentials);
    const identity = certificate && (await validSinceRecording(certificate));
    const peer = await rawClient(`wss://127.0.0.1:${server.port}/`, { identity });
    peer.unread.unshift({ kind: Kind.WELCOME, flags: 0, id: 0, values: [peer.welcome] });
    await play(frames, 'client', peer);
  });

  it.each(playedTo('client'))('is what the client speaks: $name', async ({ name, frames }) => {
    const server = await rawServer({ welcome: false });
    const client = await clientFor(Number(new URL(server.url).port), credentials.token);
    await Promise.all([CLIENTS[name](client), server.accept().then((peer) => play(frames, 'server', peer))]);
  });

  const all = conversations.flatMap(({ frames }) => frames).flatMap(({ hex }) => messagesIn(hex));
  const page = read('../../../docs/reference/protocol.md');

  it('has a recorded frame and a row in docs/reference/protocol.md for every kind and flag', () => {
    for (const [name, number] of Object.entries(IMPLEMENTED_KINDS)) {
      expect(all.map(({ kind }) => kind)).toContain(number);
      expect(page).toMatch(new RegExp(`^\\| ${number} +\\| ${name} `, 'm'));
    }
    for (const [name, flag] of Object.entries(IMPLEMENTED_FLAGS)) {
      expect(all.some(({ flags }) => flags & flag)).toBe(true);
      expect(page).toMatch(new RegExp(`^\\| ${flag} +\\| ${name} `, 'm'));
    }
  });

  it('has a recorded frame for every tag and attachment in docs/reference/protocol.md', () => {
    const documented = [...page.matchAll(/^\| `\["([\w-]+)"/gm)].map(([, name]) => name);
    const recorded = JSON.stringify(all);
    expect(documented).toHaveLength(13);
    expect(documented.filter((name) => !recorded.includes(`["${name}"`))).toEqual([]);
  });

  it('has the example message of docs/reference/protocol.md among its frames', () => {
    const [, lines] = /no time limit:\s+```([^`]+)```/.exec(page);
    const hex = lines.replace(/ {4}.*|\s/g, '');
    expect(conversations.flatMap(({ frames }) => frames.map((frame) => frame.hex))).toContain(hex);
  });
});
