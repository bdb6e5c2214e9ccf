// A bundler can put several copies of the package into one process.
import { cpSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import * as first from 'securecall';
import { expect, inject, it } from 'vitest';
import { connect, failureOf, id, mirror, startClient, startServer } from '../support/world.js';

const build = inject('build');
cpSync(join(build, 'dist'), join(build, 'copy'), { recursive: true });
const second = createRequire(import.meta.url)(join(build, 'copy/index.js'));

const atServer = (name) => ({ require: [new second.ServerMinPrincipal([id(name)])] });

it('loads a copy that shares no class with the first', () => {
  expect(second.RemoteError).not.toBe(first.RemoteError);
});

it("binds one copy's stub by the other's scopes and constraints", async () => {
  const { stub } = await connect({ ping: () => 'pong' });
  for (const call of [
    (constraints) => second.constrained(constraints, () => stub.ping()),
    (constraints) => first.constrained(constraints, () => stub.ping()),
    (constraints) => second.withConstraints(stub, constraints).ping(),
  ]) {
    expect(await call(atServer('server'))).toBe('pong');
    expect((await failureOf(call(atServer('other')))).code).toBe('UNSUPPORTED_CONSTRAINT');
  }
});

it('knows the current call, and stubs and references, in both', async () => {
  const third = (await startServer({}, 'third')).exportObject(mirror(), { methods: { whoami: {} } });
  const { stub, ref } = await connect({
    who: () => second.currentCall().caller.principals,
    open: () => second.byReference(mirror(), { methods: { whoami: {} } }),
    find: () => second.RemoteRef.fromJSON(third.toJSON()),
  });
  expect(await stub.who()).toContain(id('client'));
  for (const found of [await stub.open(), await stub.find()]) expect((await found.whoami()).name).toBe(id('client'));
  expect(second.refOf(stub).remoteEquals(second.RemoteRef.fromJSON(ref.toJSON()))).toBe(true);
  expect(second.RemoteRef.fromJSON(ref.toJSON()).toImpl()).toBe(ref.toImpl());
});

it("knows the other's errors, and no more than those", async () => {
  class Own extends second.RemoteError {}
  const { stub, ref } = await connect(
    { refuse: () => Promise.reject(new second.NotBoundError('gone')) },
    { exported: { allow: [id('client')] } },
  );
  const denied = await failureOf((await startClient('bob')).stub(ref).refuse());
  const classes = [second.RemoteError, second.AccessError, second.ConnectError, Own];
  expect(classes.map((Class) => denied instanceof Class)).toEqual([true, true, false, false]);
  expect(classes.map((Class) => new Own('INTERNAL', 'own') instanceof Class)).toEqual([true, false, false, true]);
  expect([new Error('other'), null, 'text'].some((value) => value instanceof second.RemoteError)).toBe(false);
  expect(await failureOf(stub.refuse())).toBeInstanceOf(first.NotBoundError);
});
