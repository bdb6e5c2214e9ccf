// A program of a release talks to one of today, whichever of them is the server.
import { describe, expect, it } from 'vitest';
import { describeWithRelease, PAIRINGS, version } from '../support/release.js';
import { AT_REST, failureOf, gate, id, issuer } from '../support/world.js';

const VALUES = {
  json: { text: 'é\u{1f4b6}', list: [1, -2.5, true, null], nested: { $: ['looks like a tag'] } },
  beyondJson: [undefined, NaN, -Infinity, -0, 2n ** 70n, new Date(1099)],
  bytes: [new Uint8Array([1, 2]), Buffer.from('three'), new Uint8Array(300).fill(7)],
  long: 'é'.repeat(200_000),
  collections: [new Map([[{ key: 1 }, new Set(['a', 2n])]])],
  recurringKeys: Array.from({ length: 100 }, (_, n) => ({ n, name: `row ${n}` })),
};

async function collect(stream, items = []) {
  for await (const item of stream) items.push(item);
  return items;
}

describeWithRelease('across versions', () => {
  describe.each(PAIRINGS)('a $client client and a $server server', (pairing) => {
    /** `implement` gets the server's library. */
    async function connect(implement, { methods = {}, server: serverOptions = {}, client: clientOptions = {} } = {}) {
      const [near, far] = [await version(pairing.client), await version(pairing.server)];
      const server = await far.startServer(serverOptions);
      const impl = implement(far.library);
      const listed = Object.fromEntries(Object.keys(impl).map((name) => [name, {}]));
      const ref = server.exportObject(impl, { name: 'thing', methods: { ...listed, ...methods } });
      const stubOf = async (name, options = {}) => (await near.startClient(name, options)).stub(near.refFrom(ref));
      return { near, far, server, ref, stubOf, stub: await stubOf('alice', clientOptions) };
    }
    const whoami = ({ currentCall }) => ({ whoami: () => currentCall().caller.principals });

    it('are two copies of the package', async () => {
      const { near, far } = await connect(whoami);
      expect(near.library.createClient).not.toBe(far.library.createClient);
    });

    it('pass every kind of value both ways, in single calls and in a batch', async () => {
      const received = [];
      const { stub } = await connect(() => ({ echo: (value) => (received.push(value), value) }));
      const values = Object.values(VALUES);
      for (const value of values) expect(await stub.echo(value)).toEqual(value);
      expect(received).toEqual(values);
      expect(Buffer.isBuffer(received[2][1])).toBe(true);
      const batch = [...values, ...values];
      expect(await Promise.all(batch.map((value) => stub.echo(value)))).toEqual(batch);
    });

    it('pass metadata, deadlines and cancellation', async () => {
      const [started, aborted] = [gate(), gate()];
      const { stub, near } = await connect(({ currentCall }) => ({
        hang() {
          const { metadata, deadline, signal } = currentCall();
          signal.onabort = aborted.open;
          started.open({ metadata, leftMs: deadline - Date.now() });
          return aborted.opened.then(() => undefined);
        },
      }));
      const controller = new AbortController();
      const options = { metadata: { tenant: 'eu' }, timeoutMs: 600_000, signal: controller.signal };
      const failure = failureOf(near.library.withOptions(stub, options).hang());
      const { metadata, leftMs } = await started.opened;
      expect([{ ...metadata }, leftMs > 500_000, leftMs < 601_000]).toEqual([{ tenant: 'eu' }, true, true]);
      controller.abort();
      expect(await failure).toMatchObject({ code: 'CANCELLED' });
      await aborted.opened;
    });

    it('stream both ways past the first credit, stop a source early, and end with its error', async () => {
      const stopped = gate();
      const { stub, server } = await connect(() => ({
        sum: async (numbers) => (await collect(numbers)).reduce((a, b) => a + b),
        async *count(to) {
          try {
            for (let n = 1; n <= to; n++) yield n;
          } finally {
            if (to === Infinity) stopped.open();
          }
        },
        async *failing() {
          yield 'first';
          throw new RangeError('no more');
        },
      }));
      const numbers = Array.from({ length: 5000 }, (_, n) => n + 1);
      async function* upload() {
        yield* numbers;
      }
      expect(await collect(stub.count(5000))).toEqual(numbers);
      expect(await stub.sum(upload())).toBe(12_502_500);
      for await (const n of stub.count(Infinity)) if (n === 3) break;
      await stopped.opened;
      const items = [];
      expect(await failureOf(collect(stub.failing(), items))).toMatchObject({ name: 'RangeError', message: 'no more' });
      expect(items).toEqual(['first']);
      await expect.poll(() => server.stats()).toMatchObject(AT_REST);
    });

    it('call back, and return objects that are released', async () => {
      const released = gate();
      const { stub } = await connect(({ byReference }) => ({
        ask: async (callback) => `${await callback(1n)} and ${await callback(2n).catch(({ message }) => message)}`,
        open: (name) => byReference({ owner: () => name }, { methods: { owner: {} }, onRelease: released.open }),
      }));
      const callback = async (n) => (n === 1n ? 'one' : Promise.reject(new Error('not two')));
      expect(await stub.ask(callback)).toBe('one and not two');
      const account = await stub.open('savings');
      expect(await account.owner()).toBe('savings');
      account[Symbol.dispose]();
      await released.opened;
    });

    it("call a reference that is passed as an argument, in the receiver's name", async () => {
      const { stub, near } = await connect(() => ({ relay: (other) => other.whoami() }));
      const other = (await near.startServer({}, 'other')).exportObject(whoami(near.library), {
        methods: { whoami: {} },
      });
      expect(await stub.relay(other)).toContain(id('server'));
    });

    it('carry errors with their classes, fields and causes', async () => {
      class Overdrawn extends Error {
        name = 'Overdrawn';
        short = 5n;
      }
      const { stub } = await connect(
        () => ({
          listed: () => Promise.reject(new Overdrawn('too little')),
          other: () =>
            Promise.reject(Object.assign(new TypeError('odd', { cause: new Error('why') }), { code: 'ODD' })),
        }),
        { server: { errors: [Overdrawn] }, client: { errors: [Overdrawn] } },
      );
      const listed = await failureOf(stub.listed());
      expect(listed).toBeInstanceOf(Overdrawn);
      expect(listed).toMatchObject({ message: 'too little', short: 5n, outcome: 'ran' });
      const other = { name: 'TypeError', message: 'odd', code: 'ODD', cause: { message: 'why' } };
      expect(await failureOf(stub.other())).toMatchObject(other);
    });

    it('carry refusals with their codes, reasons and outcomes', async () => {
      const args = { '~standard': { version: 1, vendor: 'test', validate: () => ({ issues: [{ message: 'no' }] }) } };
      const { stub, near, server, ref } = await connect(() => ({ secret() {}, checked() {}, open() {} }), {
        methods: { secret: { allow: [id('bob')] }, checked: { args } },
      });
      const denied = await failureOf(stub.secret());
      expect(denied).toBeInstanceOf(near.library.RemoteError);
      expect(denied).toMatchObject({ code: 'ACCESS_DENIED', reason: 'not-allowed', outcome: 'not-run' });
      expect(await failureOf(stub.checked(1))).toMatchObject({ code: 'INVALID_ARGUMENT', outcome: 'not-run' });
      expect(await failureOf(stub.missing())).toMatchObject({ code: 'NO_SUCH_METHOD', outcome: 'not-run' });
      await server.unexportObject(ref, { force: true });
      expect(await failureOf(stub.open())).toMatchObject({ code: 'NO_SUCH_OBJECT', outcome: 'not-run' });
    });

    it('prove callers by certificate and by token, and refuse a wrong token', async () => {
      const { stub, stubOf } = await connect(whoami);
      const withToken = async (options = {}) => stubOf(undefined, { token: await issuer.token('bob', options) });
      expect(await stub.whoami()).toContain(id('alice'));
      expect(await (await withToken()).whoami()).toEqual([issuer.principal('bob')]);
      expect(await failureOf((await withToken({ audience: 'elsewhere' })).whoami())).toMatchObject({
        code: 'UNAUTHENTICATED',
        outcome: 'not-run',
      });
      expect((await failureOf((await stubOf(undefined)).whoami())).code).toBe('UNSUPPORTED_CONSTRAINT');
    });

    it("negotiate by the constraints in the server's reference", async () => {
      const methods = { whoami: { require: [{ ClientMinPrincipalType: ['jwt'] }] } };
      const { stub } = await connect(whoami, { methods, client: { token: await issuer.token('alice') } });
      expect(await stub.whoami()).toEqual([issuer.principal('alice')]);
    });

    it('bind, publish, list, look up, rename and unbind in a registry, each owner its own names', async () => {
      const { near, far, server, ref } = await connect(whoami);
      const registry = await far.library.createRegistry(server, { writers: 'authenticated' });
      await registry.bind('theirs', ref);
      const registries = [`//127.0.0.1:${server.port}`];
      const { naming } = await near.startClient('alice', { registries });
      const own = (await near.startServer()).exportObject({ hello: () => 'hello' }, { methods: { hello: {} } });
      await naming.bind('ours', own);
      const publication = await naming.publish('leased', own, { replica: true });

      expect(await naming.list()).toEqual(['///leased', '///ours', '///theirs']);
      expect(await (await naming.lookup('theirs')).whoami()).toContain(id('alice'));
      const bob = await far.startClient('bob', { registries });
      for (const name of ['ours', 'leased']) expect(await (await bob.naming.lookup(name)).hello()).toBe('hello');
      expect(await failureOf(naming.bind('ours', own))).toBeInstanceOf(near.library.AlreadyBoundError);
      expect(await failureOf(naming.unbind('theirs'))).toMatchObject({ code: 'ACCESS_DENIED', reason: 'not-owner' });

      await naming.rename('ours', 'renamed');
      await naming.unbind('renamed');
      await publication.withdraw();
      expect(await failureOf(naming.lookup('ours'))).toBeInstanceOf(near.library.NotBoundError);
      expect(await naming.list()).toEqual(['///theirs']);
    });

    it('finish a running call when the server closes, and run no later one', async () => {
      const [started, finish] = [gate(), gate()];
      const { stub, server } = await connect(() => ({ slow: () => (started.open(), finish.opened) }));
      const running = stub.slow();
      await started.opened;
      const closed = server.close();
      expect(await failureOf(stub.slow())).toMatchObject({ outcome: 'not-run' });
      finish.open('done');
      expect(await running).toBe('done');
      await closed;
    });
  });
});
