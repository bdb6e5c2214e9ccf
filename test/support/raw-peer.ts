// Both ends of the protocol, driven by hand and sharing no code with src/, so that a test can send what the
// real client and server never would.
import { once } from 'node:events';
import { createServer as createHttpsServer } from 'node:https';
import { Packr } from 'msgpackr';
import { onTestFinished } from 'vitest';
import { WebSocket, WebSocketServer } from 'ws';
import { identityOf, pki } from './world.js';

export const SUBPROTOCOL = 'securecall.v1';
// prettier-ignore
export const Kind = {
  WELCOME: 1, LOGIN: 2, LOGGED_IN: 3, LOGOUT: 4, CALL: 5, RESULT: 6, ERROR: 7, CANCEL: 8, ITEM: 9,
  END: 10, CREDIT: 11, STOP: 12, RELEASE: 13, PING: 14, PONG: 15, GOAWAY: 16, CLOSE: 17, HELLO: 18,
  SHAPE: 19, READY: 128, CONFIRM: 136, CONFIRMED: 137,
};
export const Flag = { TAGGED: 1, ATTACHMENTS: 2, REPEAT: 4, RECORDS: 8, SAME_HEAD: 16, SHAPES: 32, RESUME: 64 };

const HEADER_BYTES = 10;
const packr = new Packr({ useRecords: false, variableMapSize: true, int64AsType: 'auto' });

class Verbatim {
  constructor(readonly bytes: Uint8Array) {}
}

/** Bytes that stand in a message as they are, in place of an encoded value. */
export const verbatim = (bytes: Uint8Array | number[]) => new Verbatim(Uint8Array.from(bytes));

/** The bytes of one message. A frame is any number of them, end to end. */
export function message(kind: number, id = 0, values: unknown[] = [], flags = 0): Buffer {
  const parts = values.map((value) => (value instanceof Verbatim ? value.bytes : Buffer.from(packr.pack(value))));
  const bytes = Buffer.concat([Buffer.alloc(HEADER_BYTES), ...parts]);
  bytes.writeUInt32BE(bytes.length, 0);
  bytes.writeUInt8(kind, 4);
  bytes.writeUInt8(flags, 5);
  bytes.writeUInt32BE(id, 6);
  return bytes;
}

export interface Received {
  kind: number;
  flags: number;
  id: number;
  /** All that follows the header. Tags are left as they came. */
  values;
}

/** One end of a connection. It answers nothing by itself, not even a PING. */
export class RawPeer {
  /** Messages that have come and that no `next` has taken. */
  readonly unread: Received[] = [];
  /** The size of every frame that has come. */
  readonly frameSizes: number[] = [];
  /** Resolves when the socket has closed, with the WebSocket code and the head of the CLOSE message, if one came. */
  readonly closed: Promise<{ code: number; why }>;
  /** The head of the server's WELCOME. Absent if the server refused the connection: `closed` then says why. */
  welcome;
  /** The login that calls cite unless told otherwise: 1 with a certificate, else 0. */
  defaultLogin = 0;
  #why;
  #isClosed = false;
  #wakers: (() => void)[] = [];
  #lastId = 0;
  #lastLogin = 1;

  constructor(readonly ws: WebSocket) {
    ws.on('error', () => undefined).on('message', (frame: Buffer) => this.#take(frame));
    this.closed = new Promise((resolve) =>
      ws.on('close', (code) => {
        this.#isClosed = true;
        resolve({ code, why: this.#why });
        this.#wake();
      }),
    );
  }

  send(kind: number, id = 0, values: unknown[] = [], flags = 0): void {
    this.sendFrame(message(kind, id, values, flags));
  }

  /** A string goes as a text frame. */
  sendFrame(frame: Uint8Array | string): void {
    this.ws.send(frame);
  }

  /** Takes the first unread message of this kind, or that passes this test. Rejects if the socket closes first. */
  async next(wanted?: number | ((received: Received) => boolean)): Promise<Received> {
    const matches = typeof wanted === 'function' ? wanted : ({ kind }) => wanted === undefined || kind === wanted;
    for (;;) {
      const index = this.unread.findIndex(matches);
      if (index >= 0) return this.unread.splice(index, 1)[0];
      if (this.#isClosed) throw new Error(`the connection closed: ${JSON.stringify(await this.closed)}`);
      await new Promise<void>((wake) => this.#wakers.push(wake));
    }
  }

  /**
   * Presents `{ token }`, `{ grant }`, `{ actAs }` or anything else. Gives `{ login, validForMs }`, or
   * `{ login, error }` with the head of the refusal. Give the number of an earlier login to renew it.
   */
  async login(fields: unknown, login = ++this.#lastLogin) {
    this.send(Kind.LOGIN, login, [fields]);
    const [head] = (await this.next(({ kind, id }) => kind === Kind.LOGGED_IN && id === login)).values;
    return 'validForMs' in head ? { login, validForMs: head.validForMs } : { login, error: head };
  }

  /**
   * The bytes of a call, which no hint holds back. `target` is a RemoteRef, its JSON or an object id.
   * Options: `id`, `login`, `timeoutMs`, `metadata`, `flags`, `attachments`.
   */
  callMessage(target, method: string, args: unknown = [], options = {}) {
    const { id = ++this.#lastId, login = this.defaultLogin, timeoutMs = null, metadata, attachments } = options;
    const object = typeof target === 'string' ? target : (target.toJSON?.() ?? target).object;
    const head = [login, object, method, timeoutMs, ...(metadata ? [metadata] : [])];
    const flags = (options.flags ?? 0) | (attachments ? Flag.TAGGED | Flag.ATTACHMENTS : 0);
    return { id, bytes: message(Kind.CALL, id, [head, ...(attachments ? [attachments] : []), args], flags) };
  }

  /** Sends such a call, and gives its answer. */
  call(target, method: string, args: unknown = [], options = {}) {
    const { id, bytes } = this.callMessage(target, method, args, options);
    this.sendFrame(bytes);
    return this.answer(id);
  }

  /** Gives `{ result }`, with `attachments` if it has any, or `{ error }` with the failure's head, and `thrown`. */
  async answer(callId: number) {
    const isAnswer = ({ kind, id }) => id === callId && (kind === Kind.RESULT || kind === Kind.ERROR);
    const { kind, flags, values } = await this.next(isAnswer);
    if (kind === Kind.ERROR) return { error: values[0], ...(values.length > 1 && { thrown: values[1] }) };
    return { result: values.at(-1), ...(flags & Flag.ATTACHMENTS ? { attachments: values[0] } : {}) };
  }

  /** Resolves when the other end has handled all that was sent before. */
  async settled(): Promise<void> {
    const ping = ++this.#lastId;
    this.send(Kind.PING, ping);
    await this.next(({ kind, id }) => kind === Kind.PONG && id === ping);
  }

  /** Drops the socket without a word. */
  terminate(): void {
    this.ws.terminate();
  }

  #take(frame: Buffer): void {
    this.frameSizes.push(frame.length);
    for (let at = 0; at < frame.length; at += frame.readUInt32BE(at)) {
      const body = frame.subarray(at + HEADER_BYTES, at + frame.readUInt32BE(at));
      const values = body.length > 0 ? packr.unpackMultiple(body) : [];
      this.unread.push({ kind: frame[at + 4], flags: frame[at + 5], id: frame.readUInt32BE(at + 6), values });
      if (frame[at + 4] === Kind.CLOSE) this.#why = values[0];
    }
    this.#wake();
  }

  #wake(): void {
    for (const wake of this.#wakers.splice(0)) wake();
  }
}

/**
 * Connects to a server, or to a URL on loopback, and waits for its WELCOME or CLOSE. It closes with the test.
 * `identity` is a name for `identityOf`, an Identity or `{ cert, key }`; other options go to ws (`origin`, `ca`, …).
 */
export async function rawClient(server, { identity, ...options } = {}): Promise<RawPeer> {
  const shown = typeof identity === 'string' ? await identityOf(identity) : identity;
  const pems = shown?.current ? { cert: shown.current.certPem, key: shown.current.keyPem } : shown;
  const url = typeof server === 'string' ? server : server.endpoints[0];
  const ws = new WebSocket(url, SUBPROTOCOL, { ca: pki.caPem, ...pems, ...options });
  const peer = new RawPeer(ws);
  onTestFinished(() => peer.terminate());
  await once(ws, 'open');
  const first = await peer.next();
  if (first.kind === Kind.WELCOME) peer.welcome = first.values[0];
  peer.defaultLogin = shown ? 1 : 0;
  return peer;
}

/**
 * A TLS server for a real client to call. It closes with the test. `welcome` is laid over the usual head, or is
 * `false` for none; `onPeer` is given each connection; `identity` is a name for `identityOf`.
 */
export async function rawServer({ welcome = {}, onPeer, identity = 'server' } = {}) {
  const { certPem: cert, keyPem: key } = (await identityOf(identity)).current;
  const https = createHttpsServer({ cert, key });
  const sockets = new WebSocketServer({ server: https, handleProtocols: () => SUBPROTOCOL });
  const peers: RawPeer[] = [];
  const requests = [];
  sockets.on('connection', (ws, request) => {
    const peer = new RawPeer(ws);
    peers.push(peer);
    requests.push(request);
    const head = { server: 'raw', client: [], secure: true, time: Date.now(), ...welcome };
    if (welcome) peer.send(Kind.WELCOME, 0, [head]);
    onPeer?.(peer);
  });
  await once(https.listen(0, '127.0.0.1'), 'listening');
  onTestFinished(() => {
    for (const peer of peers) peer.terminate();
    https.close().closeAllConnections();
  });
  const url = `wss://127.0.0.1:${https.address().port}/`;
  let accepted = 0;
  return {
    url,
    /** Every connection so far, and the HTTP request that opened each. */
    peers,
    requests,
    /** The next connection that this has not yet given. */
    async accept(): Promise<RawPeer> {
      const index = accepted++;
      while (peers.length <= index) await once(sockets, 'connection');
      return peers[index];
    },
    /** For `RemoteRef.fromJSON`. `methods` maps names to hints. It asks for no certificate, so call anonymously. */
    reference: (methods = { ask: {} }) => ({
      version: 1,
      server: 'raw',
      object: 'thing',
      name: 'thing',
      endpoints: [url],
      methods,
    }),
  };
}
