// Compiled, never run: each line states what the types promise.
import { type } from 'arktype';
import {
  byReference,
  callbackOf,
  defineContract,
  streamOf,
  UnicastRemoteObject,
  type ApiOf,
  type Client,
  type ExportOptions,
  type ImplementationOf,
  type MethodOptions,
  type Remote,
  type RemoteStream,
  type Server,
} from 'securecall';
import { createTestPair } from 'securecall/testing';
import * as v from 'valibot';
import { expectTypeOf } from 'vitest';
import { z } from 'zod';

declare const server: Server;
declare const client: Client;
declare const entries: AsyncGenerator<{ amount: bigint }>;

const Entry = z.object({ amount: z.bigint() });
const Account = defineContract('Account', { balance: { result: z.bigint() } });
const Bank = defineContract('Bank', {
  zod: { args: [z.string().transform(Number), z.string().optional()], result: z.date().transform(String) },
  valibot: { args: [v.pipe(v.string(), v.transform(Number))], result: v.object({ id: v.string() }) },
  arktype: { args: [type('string.numeric.parse')], result: type({ id: 'string' }) },
  freeze: {},
  statement: { stream: Entry },
  upload: { args: [streamOf(Entry)] },
  watch: { args: [callbackOf({ args: [Entry], result: z.boolean() })] },
  open: { result: Account },
  merge: { args: [Account] },
});

const service: ImplementationOf<typeof Bank> = {
  zod: (amount, note) => (
    expectTypeOf([amount, note] as const).toEqualTypeOf<readonly [number, string | undefined]>(),
    new Date()
  ),
  valibot: async (amount) => ({ id: amount.toFixed(), unlisted: true }),
  arktype: (amount) => ({ id: amount.toFixed() }),
  freeze: () => 'ignored',
  statement: () => entries,
  upload: (items) => expectTypeOf(items).toEqualTypeOf<RemoteStream<{ amount: bigint }>>(),
  watch: (listener) => expectTypeOf(listener({ amount: 1n })).toEqualTypeOf<Promise<boolean>>(),
  open: () => byReference({ balance: () => 1n }, { contract: Account }),
  merge: (other) => expectTypeOf(other.balance()).toEqualTypeOf<Promise<bigint>>(),
};

const ref = server.exportObject(service, {
  contract: Bank,
  authorize: ({ caller }, first) => (expectTypeOf(first).toBeUnknown(), caller.principals.length > 0),
  methods: { zod: { authorize: async (_call, amount) => amount.toFixed() === '1' } },
});
const bank = client.stub(ref, Bank);
expectTypeOf(bank).toEqualTypeOf<Remote<ApiOf<typeof Bank>>>();
expectTypeOf(client.stub(ref)).toEqualTypeOf(bank);
expectTypeOf(await client.naming.lookup('bank', Bank)).toEqualTypeOf(bank);
expectTypeOf(client.service('wss://bank.test', Bank)).toEqualTypeOf(bank);
expectTypeOf((await createTestPair(service, { contract: Bank })).stub).toEqualTypeOf(bank);

expectTypeOf([await bank.zod('1'), await bank.zod('1', 'note')]).toEqualTypeOf<string[]>();
expectTypeOf(await bank.valibot('1')).toEqualTypeOf<{ id: string }>();
expectTypeOf(await bank.arktype('1')).toEqualTypeOf<{ id: string }>();
expectTypeOf(await bank.freeze()).toBeUndefined();
for await (const entry of bank.statement()) expectTypeOf(entry).toEqualTypeOf<{ amount: bigint }>();
await bank.upload(entries);
await bank.watch((entry) => entry.amount > 0n);
using account = await bank.open();
expectTypeOf(await account.balance()).toBeBigInt();
await bank.merge(account);

server.exportObject({ balance: () => 1n }, { contract: Account });
class Own extends UnicastRemoteObject implements ImplementationOf<typeof Account> {
  balance(): bigint {
    return 1n;
  }
}
await bank.merge(new Own(server, { contract: Account, methods: { balance: { allow: 'anyone' } } }).ref);

// A plain export's authorize has the method's parameters, and options that were typed apart still fit.
declare const plain: { read(account: string): number };
const shared: MethodOptions = { idempotent: true };
server.exportObject(plain, { methods: { read: { authorize: (_call, account) => account.startsWith('a') } } });
const options: ExportOptions<typeof plain> = { methods: { read: shared } };
expectTypeOf(options).toExtend<ExportOptions>();

// @ts-expect-error: the output is not the input
await bank.zod(1);
// @ts-expect-error: an argument is missing
await bank.valibot();
// @ts-expect-error: one is surplus
await bank.freeze(1);
// @ts-expect-error: no such method
await bank.unlisted();
// @ts-expect-error: the callback gives the wrong type
await bank.watch(() => 'yes');
// @ts-expect-error: a list is no stream
await bank.upload([{ amount: 1n }]);
// @ts-expect-error: the wrong kind of object
await bank.merge(bank);
// @ts-expect-error: a method is missing
server.exportObject({}, { contract: Account });
// @ts-expect-error: a method is missing, although methods would fit a plain export
server.exportObject({ other() {} }, { contract: Account, methods: {} });
// @ts-expect-error: the result is wrong
server.exportObject({ balance: () => 1 }, { contract: Account });
// @ts-expect-error: a bare object cannot be returned
server.exportObject({ ...service, open: () => ({ balance: () => 1n }) }, { contract: Bank });
// @ts-expect-error: rules for no method
server.exportObject(service, { contract: Bank, methods: { frieze: {} } });
// @ts-expect-error: authorize has the wrong parameter
server.exportObject(service, { contract: Bank, methods: { zod: { authorize: (_call, amount: string) => !amount } } });
// @ts-expect-error: a misspelt key
defineContract('Bad', { pay: { args: [], results: Entry } });
// @ts-expect-error: no schema
defineContract('Bad', { pay: { args: [String] } });

// The parameters of `resume` take their types from the `stream` and `args` beside it.
const Numbered = z.object({ seq: z.number() });
export const Feed = defineContract('Feed', {
  count: { result: z.number() },
  events: { args: [z.number(), z.string().optional()], stream: Numbered, resume: (last, args) => [last.seq, args[1]] },
});
expectTypeOf<ApiOf<typeof Feed>['events']>().returns.toEqualTypeOf<AsyncIterable<{ seq: number }>>();
// @ts-expect-error an item has no such field
defineContract('Feed', { events: { args: [z.number()], stream: Numbered, resume: (last) => [last.offset] } });
// @ts-expect-error the method takes a number
defineContract('Feed', { events: { args: [z.number()], stream: Numbered, resume: (last) => [String(last.seq)] } });
