import {
  ClientAuthentication,
  ClientMaxPrincipalType,
  ClientMinPrincipal,
  Confidentiality,
  createClient,
  createServer,
  currentCall,
  refOf,
  RemoteRef,
  ServerMinPrincipal,
  UnicastRemoteObject,
} from 'securecall';
import { describe, expect, it } from 'vitest';
import { z } from 'zod';
import { connect, failureOf, gate, id, identityOf, mirror, pki, startClient, startServer } from '../support/world.js';

class Base {
  inherited() {
    return 'inherited';
  }
}
class Account extends Base {
  #balance = 10;
  field = 'a field';
  balance() {
    return this.#balance;
  }
  private wipe() {
    this.#balance = 0;
  }
}

const principalNamed = (name) => new ClientMinPrincipal([id(name)]);

describe('the remote interface', () => {
  it('is what `methods` lists, and nothing else of the object', async () => {
    const server = await startServer();
    const stub = (await startClient('alice')).stub(server.exportObject(new Account(), { methods: { balance: {} } }));
    for (const name of ['wipe', 'inherited', 'field', 'constructor', '__proto__', 'toString', 'balance.call', '']) {
      expect(await failureOf(refOf(stub).invoke(name)), name).toMatchObject({
        code: 'NO_SUCH_METHOD',
        outcome: 'not-run',
      });
    }
    expect(await stub.balance()).toBe(10);
  });

  it('may list an inherited method', async () => {
    const ref = (await startServer()).exportObject(new Account(), { methods: { inherited: {} } });
    const stub = (await startClient('alice')).stub(ref);
    expect(await stub.inherited()).toBe('inherited');
  });

  it.each([
    [{ methods: { balanse: {} } }, /no method "balanse"; did you mean "balance"/],
    [{ methods: { field: {} } }, /no method "field"/],
    [{ methods: { toString: {} } }, /cannot be the name of a remote method/],
    [{ methods: { balance: { alow: 'anyone' } } }, /unknown option "alow"; did you mean "allow"/],
    [{ methods: { balance: {} }, requires: [] }, /unknown option "requires"; did you mean "require"/],
    [{ methods: { balance: true } }, /takes an object of options/],
    [{ methods: { balance: { allow: 'everyone' } } }, /must be 'anyone', 'authenticated'/],
    [{ methods: { balance: { allow: ['alice'] } } }, /alice/],
    [{ methods: { balance: { allow: null } } }, /must be 'anyone'/],
    [{ methods: { balance: { require: ['ClientAuthentication.MAYBE'] } } }, /MAYBE/],
    [{ methods: { balance: { args: () => true } } }, /Standard Schema/],
    [{ methods: ['balance'] }, /list what can be called/],
    [{}, /list what can be called/],
  ])('is refused at once when it is written as %j', async (options, message) => {
    const server = await startServer();
    expect(() => server.exportObject(new Account(), options)).toThrow(
      expect.objectContaining({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) }),
    );
  });

  it.each([
    ['methods', (names) => ({ methods: Object.fromEntries(names.map((name) => [name, {}])) })],
    ['requirements', (names) => ({ allow: 'anyone', methods: { m0: { require: names.map(principalNamed) } } })],
    ['preferences', (names) => ({ methods: { m0: { prefer: names.map(principalNamed) } } })],
  ])('may have as many %s as a client will read in a reference, and no more', async (what, optionsFor) => {
    const server = await startServer();
    const names = Array.from({ length: 4097 }, (_, n) => `m${n}`);
    const impl = Object.fromEntries(names.map((name) => [name, () => name]));
    expect(() => server.exportObject(impl, optionsFor(names))).toThrow(new RegExp(`more than 4096 .*${what}`));
    const json = server.exportObject(impl, optionsFor(names.slice(0, -1))).toJSON();
    expect(await (await startClient('alice')).stub(RemoteRef.fromJSON(json)).m0()).toBe('m0');
  });

  it.each([
    ['clashes with its allow rule', {}, { require: [ClientAuthentication.NO] }, /ClientAuthentication\.NO/],
    ['wants no encryption from a TLS server', {}, { require: [Confidentiality.NO] }, /Confidentiality\.NO/],
    [
      'names another server',
      {},
      { require: ['ServerAuthentication.YES', new ServerMinPrincipal([id('x')])] },
      /ServerMin/,
    ],
    ['wants a token that no issuer backs', { jwt: [] }, { require: [new ClientMaxPrincipalType(['jwt'])] }, /jwt/],
    ['needs callers whom it cannot authenticate', { jwt: [], trust: undefined }, {}, /authenticates nobody/],
  ])('is refused when no endpoint could serve it: it %s', async (_, serverOptions, method, message) => {
    const server = await startServer(serverOptions);
    const exporting = () => server.exportObject(new Account(), { methods: { balance: method } });
    expect(exporting).toThrow(message);
    expect(exporting).toThrow(/Account\.balance/);
    expect(exporting).toThrow(expect.objectContaining({ code: 'UNSUPPORTED_CONSTRAINT' }));
  });
});

describe('allow', () => {
  const outcomes = async (exported, method = {}) => {
    const server = await startServer();
    const ref = server.exportObject(mirror(), { ...exported, methods: { whoami: method } });
    const call = async (name) => (await startClient(name)).stub(ref).whoami();
    const callers = [undefined, 'alice', 'team/bob', 'teammate'];
    return Promise.all(callers.map((name) => call(name).then(Boolean, () => false)));
  };

  it.each([
    ['nothing', undefined, [false, true, true, true]],
    ['anyone', 'anyone', [true, true, true, true]],
    ['authenticated', 'authenticated', [false, true, true, true]],
    ['a principal', [id('alice')], [false, true, false, false]],
    ['a subject', ['x500:CN=alice,O=Dev'], [false, true, false, false]],
    ['a pattern', [id('team/*')], [false, false, true, false]],
    ['an empty list', [], [false, false, false, false]],
    ['a predicate', (caller) => !caller.principals.includes(id('alice')), [false, false, true, true]],
    ['an async predicate', async () => true, [false, false, false, false]],
    ['a predicate that throws', () => JSON.parse('{'), [false, false, false, false]],
  ])('admits the right callers when it is %s', async (_, allow, expected) => {
    expect(await outcomes({}, { allow })).toEqual(expected);
  });

  it("of a method replaces the object's, while constraints add up", async () => {
    expect(await outcomes({ allow: [id('alice')] }, { allow: [id('teammate')] })).toEqual([false, false, false, true]);
    const strict = { require: [ClientAuthentication.YES] };
    expect(await outcomes(strict, { allow: 'anyone' })).toEqual([false, true, true, true]);
  });

  it('asks a predicate again on every call', async () => {
    let open = true;
    const { stub } = await connect(mirror(), { exported: { allow: () => open } });
    await stub.whoami();
    open = false;
    expect(await failureOf(stub.whoami())).toMatchObject({ name: 'AccessError', code: 'ACCESS_DENIED' });
  });

  it('says who was refused, and where', async () => {
    const { stub } = await connect(mirror(), { exported: { allow: [id('alice')] } });
    const error = await failureOf(stub.whoami());
    expect(error).toMatchObject({ reason: 'not-allowed', outcome: 'not-run', object: 'thing', method: 'whoami' });
    expect(error.message).toMatch(/^thing\.whoami: .*does not admit.*spiffe:\/\/dev\.test\/client/);
  });
});

describe('args', () => {
  it('refuses bad arguments with their path, and gives the method what the schema made of good ones', async () => {
    const seen = [];
    const args = z.tuple([z.object({ to: z.string().trim(), amount: z.bigint().positive() })]);
    const { stub } = await connect({ pay: (order) => seen.push(order) }, { exported: { methods: { pay: { args } } } });
    const error = await failureOf(stub.pay({ to: 'bob', amount: -1n }));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', outcome: 'not-run' });
    expect(error.message).toContain('args[0].amount');
    await stub.pay({ to: ' bob ', amount: 1n, admin: true });
    expect(seen).toEqual([{ to: 'bob', amount: 1n }]);
  });

  it('may be asynchronous, and runs only for admitted callers', async () => {
    let checks = 0;
    const args = z.tuple([z.number().refine(async (n) => ++checks && n > 0)]);
    const server = await startServer();
    const ref = server.exportObject({ f: (n) => n }, { methods: { f: { args, allow: [id('alice')] } } });
    await failureOf((await startClient('bob')).stub(ref).f(1));
    expect(checks).toBe(0);
    const stub = (await startClient('alice')).stub(ref);
    expect(await stub.f(1)).toBe(1);
    expect((await failureOf(stub.f(0))).code).toBe('INVALID_ARGUMENT');
  });
});

describe('currentCall', () => {
  it('stays with its own call across await, among many callers', async () => {
    const server = await startServer();
    const who = async (turns) => {
      for (let i = 0; i < turns; i++) await new Promise(setImmediate);
      return currentCall().caller.principals;
    };
    const ref = server.exportObject({ who }, { methods: { who: {} } });
    const names = ['alice', 'bob', 'carol'];
    const stubs = await Promise.all(names.map(async (name) => (await startClient(name)).stub(ref)));
    const answers = await Promise.all(Array.from({ length: 90 }, (_, i) => stubs[i % 3].who(i % 7)));
    answers.forEach((principals, i) => expect(principals).toContain(id(names[i % 3])));
  });

  it('throws outside a call', () => {
    expect(currentCall).toThrow(expect.objectContaining({ name: expect.stringMatching(/Error$/) }));
  });

  it('cannot be used to change who the caller is', async () => {
    const { stub } = await connect({ ...mirror(), forge: () => currentCall().caller.principals.push(id('root')) });
    expect((await failureOf(stub.forge())).name).toBe('TypeError');
    expect((await stub.whoami()).principals).not.toContain(id('root'));
  });
});

describe('unexportObject', () => {
  const withPendingCall = async () => {
    const [entered, finish] = [gate(), gate()];
    const pair = await connect({ slow: () => (entered.open(currentCall().signal), finish.opened), quick: () => 1 });
    const pending = pair.stub.slow();
    return { ...pair, pending, finish, signal: await entered.opened };
  };

  it('gives false and changes nothing while a call is pending', async () => {
    const { server, ref, stub, pending, finish } = await withPendingCall();
    expect(await server.unexportObject(ref)).toBe(false);
    expect(await stub.quick()).toBe(1);
    finish.open('done');
    expect(await pending).toBe('done');
    expect(await server.unexportObject(ref)).toBe(true);
    expect(await failureOf(stub.quick())).toMatchObject({ code: 'NO_SUCH_OBJECT', outcome: 'not-run' });
    expect((await failureOf(server.unexportObject(ref))).code).toBe('NO_SUCH_OBJECT');
  });

  it('fails pending calls when forced, without claiming that they did not run', async () => {
    const { server, ref, pending, signal } = await withPendingCall();
    const failure = failureOf(pending);
    expect(await server.unexportObject(ref, { force: true })).toBe(true);
    expect(await failure).toMatchObject({ code: 'NO_SUCH_OBJECT', outcome: 'unknown' });
    expect(signal.aborted).toBe(true);
  });

  it("leaves another server's object alone", async () => {
    const { ref, stub } = await connect({ f: () => 1 });
    expect((await failureOf((await startServer()).unexportObject(ref))).code).toBe('NO_SUCH_OBJECT');
    expect(await stub.f()).toBe(1);
  });
});

it('gives each export an id of 128 random bits, and a near miss finds nothing', async () => {
  const server = await startServer();
  const impl = mirror();
  const refs = Array.from({ length: 200 }, () => server.exportObject(impl, { methods: { whoami: {} } }).toJSON());
  const ids = refs.map(({ object }) => Buffer.from(object, 'base64url'));
  for (let bit = 0; bit < 128; bit++) {
    expect(new Set(ids.map((bytes) => (bytes[bit >> 3] >> (bit & 7)) & 1)).size).toBe(2);
  }
  const guess = RemoteRef.fromJSON({ ...refs[0], object: refs[0].object.slice(0, -1) });
  expect((await failureOf((await startClient('alice')).stub(guess).whoami())).code).toBe('NO_SUCH_OBJECT');
});

it('exports a UnicastRemoteObject as it is made, and sends it as its reference', async () => {
  const server = await startServer();
  class Tally extends UnicastRemoteObject {
    count = 0;
    add() {
      return ++this.count;
    }
    self() {
      return this;
    }
  }
  const tally = new Tally(server, { methods: { add: {}, self: {} } });
  const stub = await (await startClient('alice')).stub(tally.ref).self();
  expect([await stub.add(), tally.count]).toEqual([1, 1]);
  expect(await tally.unexport()).toBe(true);
  expect((await failureOf(stub.add())).code).toBe('NO_SUCH_OBJECT');
});

describe('options', () => {
  it.each([
    [{ prot: 1 }, /unknown option "prot"; did you mean "port"/],
    [{ identity: 'certs/bank.crt' }, /await loadIdentity/],
    [{ identity: undefined }, /TLS needs an identity/],
    [{ trust: Promise.resolve() }, /await loadTrust/],
    [{ port: 70_000 }, /port must be/],
    [{ limits: { maxCall: 1 } }, /did you mean "maxCalls"/],
  ])('of a server are checked: %j', async (options, message) => {
    const error = await failureOf(createServer({ identity: await identityOf('server'), trust: pki.trust, ...options }));
    expect(error).toMatchObject({ code: 'INVALID_ARGUMENT', message: expect.stringMatching(message) });
  });

  it.each([
    [{ tokens: 'x' }, /did you mean "token"/],
    [{ timeoutMs: '5' }, /timeoutMs must be a number/],
    [{ permissions: [{ action: 'delegate' }] }, /AuthenticationPermission/],
    [{ require: ClientAuthentication.YES }, /require/],
  ])('of a client are checked: %j', (options, message) => {
    expect(() => createClient(options)).toThrow(message);
  });
});
