// Puts the simulation in the place of Node's time, chance, network and thread pool. The library is not told.
import { AsyncResource } from 'node:async_hooks';
import { KeyObject, sign, verify, X509Certificate } from 'node:crypto';
import dns from 'node:dns';
import http from 'node:http';
import { syncBuiltinESMExports } from 'node:module';
import net from 'node:net';
import timers from 'node:timers';
import tls from 'node:tls';
import { EPOCH, type Loop, type ScheduledEvent } from './loop.js';
import type { Network } from './network.js';
import type { Random } from './random.js';
import { SimulatedSocket } from './socket.js';

type Replace = (owner: object, name: PropertyKey, value: unknown) => void;

// The stand-ins stay from one seed to the next, since V8 throws its optimised code away when a global is replaced.
let loop: Loop;
let network: Network;
let random: Random;

/** Points the stand-ins at one simulation. */
export function runOn(machine: { loop: Loop; network: Network; random: Random }): void {
  ({ loop, network, random } = machine);
}

/** Returns what puts everything back. `runOn` must follow before any other code runs. */
export function installStandIns(): () => void {
  const undo: (() => unknown)[] = [];
  const replace: Replace = (owner, name, value) => {
    const before = Object.getOwnPropertyDescriptor(owner, name);
    Object.defineProperty(owner, name, { value, configurable: true, writable: true, enumerable: before?.enumerable });
    undo.push(() => (before ? Object.defineProperty(owner, name, before) : Reflect.deleteProperty(owner, name)));
  };
  replace(Math, 'random', () => random.fraction());
  // Vitest asks for long stacks, and a simulation makes many errors.
  replace(Error, 'stackTraceLimit', 5);
  replaceTime(replace);
  replaceNetwork(replace);
  replaceThreadPool(replace);
  syncBuiltinESMExports();
  return () => {
    for (const task of undo) task();
    syncBuiltinESMExports();
  };
}

class Timer {
  constructor(readonly event: ScheduledEvent) {
    this.ref();
  }

  ref(): this {
    this.event.keepsAlive = true;
    return this;
  }

  unref(): this {
    this.event.keepsAlive = false;
    return this;
  }
}

function replaceTime(replace: Replace): void {
  const clearRealTimeout = clearTimeout;
  replace(Date, 'now', () => EPOCH + loop.current.time);
  replace(performance, 'now', () => loop.current.time);
  replace(globalThis, 'setTimeout', (task: () => void, ms = 1) => {
    const context = new AsyncResource('SimulatedTimer');
    return new Timer(loop.current.at(loop.current.time + Math.max(ms, 1), () => context.runInAsyncScope(task)));
  });
  replace(timers, 'setImmediate', (task: () => void) => {
    const context = new AsyncResource('SimulatedTurn');
    loop.current.soon(() => context.runInAsyncScope(task));
  });
  replace(globalThis, 'clearTimeout', (timer) => {
    if (timer instanceof Timer) timer.event.task = undefined;
    else clearRealTimeout(timer);
  });
}

const certificates = new WeakMap<tls.SecureContext, X509Certificate | undefined>();

function certificateIn(secureContext: tls.SecureContext): X509Certificate | undefined {
  if (!certificates.has(secureContext)) {
    const der = secureContext.context.getCertificate();
    certificates.set(secureContext, der ? new X509Certificate(der) : undefined);
  }
  return certificates.get(secureContext);
}

function replaceNetwork(replace: Replace): void {
  const { request } = http;
  replace(dns, 'lookup', (name: string, _options, done) => {
    const answer = AsyncResource.bind(done);
    network.lookup(name, (error, addresses) =>
      answer(
        error,
        addresses.map((address) => ({ address, family: 4 })),
      ),
    );
  });
  replace(tls, 'connect', ({ host, port, secureContext }) => network.connect(host, port, certificateIn(secureContext)));
  replace(http, 'request', (url: URL, options: http.RequestOptions) => {
    const createConnection = () => network.connect(url.hostname, Number(url.port));
    return request(url, { createConnection, ...options, agent: undefined });
  });
  replace(net.Socket.prototype, 'connect', () => {
    throw new Error('a simulation must open no real socket');
  });
  // TLSSocket inherits this from Socket.
  replace(net.Socket, Symbol.hasInstance, function (this: typeof net.Socket, value: object) {
    return value instanceof SimulatedSocket || Object.prototype.isPrototypeOf.call(this.prototype, value);
  });
}

/** Signatures are real. They are computed at once, and handed over after a seeded delay. All keys are Ed25519. */
function replaceThreadPool(replace: Replace): void {
  const later = (result: unknown) =>
    new Promise((resolve) => loop.current.at(loop.current.time + random.between(0, 4), () => resolve(result)));
  replace(crypto.subtle, 'sign', (_algorithm, key, data) => later(sign(null, data, KeyObject.from(key))));
  replace(crypto.subtle, 'verify', (_algorithm, key, signature, data) => {
    loop.current.verified.push(Buffer.from(data).toString());
    return later(verify(null, data, KeyObject.from(key), signature));
  });
}
