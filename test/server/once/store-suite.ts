// What every OnceStore has to do. Both of the package's stores are held to it.
import { randomUUID } from 'node:crypto';
import type { OnceClaim, OnceHold, OnceStore, OnceStoreLimits } from 'securecall';
import { expect, it } from 'vitest';

export interface StoreUnderTest {
  readonly store: OnceStore;
  /** Has the store's records grow older by this much, and has the store remove those that have expired. */
  age(ms: number): Promise<void>;
}

const MINUTE_MS = 60_000;
const HOUR_MS = 60 * MINUTE_MS;
const bytes = (...values: number[]) => new Uint8Array(values);

export function keepsTheOnceStoreInterface(open: (limits?: OnceStoreLimits) => Promise<StoreUnderTest>): void {
  async function opened(limits?: OnceStoreLimits) {
    const { store, age } = await open(limits);
    const claimOf = (more: Partial<OnceClaim> = {}): OnceClaim => ({
      id: randomUUID(),
      caller: 'alice',
      fingerprint: 'asked',
      until: store.now() + MINUTE_MS,
      isChosenKey: false,
      ...more,
    });
    const stateOf = async (claim: OnceClaim) => (await store.claim({ ...claim, until: store.now() + 1000 })).state;
    async function hold(claim: OnceClaim) {
      const found = await store.claim(claim);
      expect(found.state).toBe('held');
      return found as OnceHold;
    }
    async function answered(more?: Partial<OnceClaim>, answer = bytes(1)) {
      const claim = claimOf(more);
      await (await hold(claim)).finish(answer);
      return claim;
    }
    return { store, age, claimOf, stateOf, hold, answered };
  }

  it('lets exactly one of many claims at once hold the record', async () => {
    const { store, claimOf } = await opened();
    const claim = claimOf();
    const found = await Promise.all(Array.from({ length: 40 }, () => store.claim(claim)));
    expect(found.map(({ state }) => state).sort()).toEqual(['held', ...Array(39).fill('running')]);
  });

  it('keeps records apart whose ids differ only at the start, in whatever order they go', async () => {
    const { store, stateOf, answered } = await opened();
    const ending = randomUUID();
    const claims: OnceClaim[] = [];
    for (const n of [0, 1, 2, 3]) claims.push(await answered({ id: n + ending }, bytes(n)));
    const answerOf = async (claim: OnceClaim) => [...(await store.claim(claim)).answer];
    expect(await Promise.all(claims.map(answerOf))).toEqual([[0], [1], [2], [3]]);
    await store.forget([claims[3].id, claims[0].id]);
    expect(await Promise.all(claims.slice(1, 3).map(answerOf))).toEqual([[1], [2]]);
    expect([await stateOf(claims[0]), await stateOf(claims[3])]).toEqual(['held', 'held']);
  });

  it('gives the same short answer before and after its upkeep', async () => {
    const { store, age, answered } = await opened();
    const everyByte = Array.from({ length: 256 }, (_, index) => index);
    const claim = await answered({}, Buffer.from(everyByte));
    expect([...(await store.claim(claim)).answer]).toEqual(everyByte);
    await age(5000);
    expect([...(await store.claim(claim)).answer]).toEqual(everyByte);
  });

  it("gives later claims the first one's fingerprint, and its answer byte for byte", async () => {
    const { store, claimOf, hold } = await opened();
    const claim = claimOf();
    const held = await hold(claim);
    const other = { ...claim, fingerprint: 'other' };
    expect(await store.claim(other)).toEqual({ state: 'running', fingerprint: 'asked' });
    const answer = Uint8Array.from({ length: 70_000 }, (_, index) => index).subarray(3);
    await held.finish(answer);
    const found = await store.claim(other);
    expect(found).toMatchObject({ state: 'answered', fingerprint: 'asked' });
    expect(Buffer.compare(found.answer, answer)).toBe(0);
  });

  it('leaves no trace of a record that was released', async () => {
    const { claimOf, hold, stateOf } = await opened({ maxBytesPerCaller: 256 });
    const claim = claimOf();
    await (await hold(claim)).release();
    expect(await stateOf(claim)).toBe('held');
  });

  it('makes no record for a claim whose time is over, and still answers one', async () => {
    const { store, claimOf, answered, stateOf } = await opened();
    const late = claimOf({ until: store.now() - 1000 });
    expect((await store.claim(late)).state).toBe('late');
    expect(await stateOf(late)).toBe('held');
    expect((await store.claim({ ...(await answered()), until: late.until })).state).toBe('answered');
  });

  it("keeps an automatic key's record until its time, and a chosen key's for 24 hours", async () => {
    const { age, answered, stateOf } = await opened();
    const [automatic, other, chosen] = [await answered(), await answered(), await answered({ isChosenKey: true })];
    await age(MINUTE_MS - 20_000);
    expect(await stateOf(automatic)).toBe('answered');
    await age(3 * MINUTE_MS);
    expect([await stateOf(other), await stateOf(chosen)]).toEqual(['held', 'answered']);
    await age(23 * HOUR_MS);
    expect(await stateOf(chosen)).toBe('answered');
    await age(HOUR_MS);
    expect(await stateOf(chosen)).toBe('held');
  });

  it('keeps a record that a claim has found for as long as that claim can be repeated', async () => {
    const { store, age, answered, stateOf } = await opened({ keepMs: 1000 });
    const claim = await answered({ isChosenKey: true });
    await store.claim({ ...claim, until: store.now() + 5 * MINUTE_MS });
    await age(4 * MINUTE_MS);
    expect(await stateOf(claim)).toBe('answered');
  });

  it('forgets only the answered records that it is told to', async () => {
    const { store, claimOf, hold, answered, stateOf } = await opened();
    const [read, unread, running] = [await answered(), await answered(), claimOf()];
    await hold(running);
    await store.forget([read.id, running.id, 'unknown']);
    expect([await stateOf(read), await stateOf(unread), await stateOf(running)]).toEqual([
      'held',
      'answered',
      'running',
    ]);
  });

  it("refuses a caller who has used up its share, answers that caller's repeats, and serves others", async () => {
    const { store, claimOf, answered, stateOf } = await opened({ maxBytesPerCaller: 1000 });
    const first = await answered({}, new Uint8Array(600));
    expect([await stateOf(claimOf()), await stateOf(first)]).toEqual(['full', 'answered']);
    expect(await stateOf(claimOf({ caller: 'bob' }))).toBe('held');
    await store.forget([first.id]);
    expect(await stateOf(claimOf())).toBe('held');
  });

  it('refuses everyone when it is full, forgets nothing early, and has room again once records expire', async () => {
    const { age, claimOf, answered, stateOf } = await opened({ maxBytes: 1100, maxBytesPerCaller: 1100 });
    const all: OnceClaim[] = [];
    for (const caller of ['a', 'b', 'c', 'd']) all.push(await answered({ caller }));
    await age(2000);
    expect(await stateOf(claimOf({ caller: 'e' }))).toBe('full');
    for (const claim of all) expect(await stateOf(claim)).toBe('answered');
    await age(5 * MINUTE_MS);
    expect(await stateOf(claimOf({ caller: 'e' }))).toBe('held');
  });

  it.each([[{ keepMs: 0 }], [{ maxBytes: -1 }], [{ maxBytesPerCaller: '1' }], [{ maxbytes: 1 }]])(
    'refuses the options %j',
    async (limits) => {
      await expect(open(limits)).rejects.toMatchObject({ code: 'INVALID_ARGUMENT' });
    },
  );
}
