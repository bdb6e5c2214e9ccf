// This file holds the tables and the statements on them. The tables are a stored format, so a change needs a new
// version and a migration.
import { createHash, randomUUID } from 'node:crypto';
import type { ClientBase } from 'pg';
import { RemoteError } from '../errors.js';
import { RECORD_BYTES } from '../server/once/quota.js';
import type { OnceClaim, OnceFinding } from '../server/once/store.js';
import { invalidArgument } from '../support/options.js';

/** A pool, or one of its connections. */
export type Queryable = Pick<ClientBase, 'query'>;

/** A claim, with a random name by which only this sending can finish or release the record that the claim makes. */
export interface HeldClaim extends OnceClaim {
  readonly holder: string;
}

interface ClaimRow {
  locked: boolean;
  late: boolean;
  made_in_time: boolean | null;
  fingerprint: string | null;
  answer: string | null;
  alive: boolean | null;
}

const VERSION = 1;
const TABLE_NAME = /^([a-z_][a-z\d_]{0,62}\.)?[a-z_][a-z\d_]{0,47}$/;
/** A running call's record counts as abandoned once its holder has been silent for this long. */
const LEASE = "interval '10 seconds'";
/** Expired records stay this much longer, in case the database's clock is put back or a standby's is behind. */
const CLOCK_MARGIN = "interval '60 seconds'";
export const SWEEP_ROWS = 5000;
/** Only the callers who use most are counted one by one. Each other caller has less than one part in this many. */
const COUNTED_CALLERS = 10_000;
const SIZE = `${RECORD_BYTES} + coalesce(octet_length(answer), 0)`;
const UNTIL = 'to_timestamp($5::float8 / 1000)';
const EXPIRY = `greatest(${UNTIL}, clock_timestamp() + $6::float8 * interval '1 millisecond')`;
const COLUMNS = 'id, caller, fingerprint, holder, expires_at, alive_until';
const NEW_ROW = `$1::text, $2::text, $3::text, $4::text, ${EXPIRY}, clock_timestamp() + ${LEASE}`;

export class OnceTable {
  readonly #records: string;
  readonly #about: string;

  constructor(
    private readonly name: string,
    private readonly keepMs: number,
  ) {
    if (typeof name !== 'string' || !TABLE_NAME.test(name)) {
      throw invalidArgument('createPostgresStore: table must be a name of up to 48 of a-z, 0-9 and _, or schema.name');
    }
    const quoted = (text: string): string => `"${text.replace('.', '"."')}"`;
    this.#records = quoted(name);
    this.#about = quoted(`${name}_about`);
  }

  /** Makes the tables unless they are there, and gives the store's id. Replicas that start together take turns. */
  async open(client: Queryable): Promise<string> {
    await client.query('BEGIN ISOLATION LEVEL READ COMMITTED');
    await client.query('SELECT pg_advisory_xact_lock($1)', [lockOf('securecall tables')]);
    const exists = 'SELECT 1 WHERE to_regclass($1) IS NOT NULL AND to_regclass($2) IS NOT NULL';
    if ((await client.query(exists, [this.#records, this.#about])).rowCount === 0) await this.#create(client);
    const { rows } = await client.query<{ version: number; store: string }>(`SELECT * FROM ${this.#about}`);
    await client.query('COMMIT');
    if (rows.length === 1 && Number(rows[0]!.version) === VERSION) return rows[0]!.store;
    const found = rows.map(({ version }) => Number(version)).join(' and ') || 'none';
    const message = `The table ${this.name} has the version ${found}, and this release reads version ${VERSION}`;
    throw new RemoteError('UNSUPPORTED_OPERATION', message, { reason: 'once-store-version' });
  }

  /** The database's clock. */
  async now(client: Queryable): Promise<number> {
    const { rows } = await client.query<{ ms: string }>('SELECT extract(epoch FROM clock_timestamp()) * 1000 AS ms');
    return Number(rows[0]!.ms);
  }

  /**
   * Gives nothing if the claim has made the record, and `'made-late'` if the record must be released unused. The
   * advisory lock keeps a repeat from blocking, with a connection in hand, on a record that is not committed yet.
   */
  async claim(client: Queryable, claim: HeldClaim, hasRoom: boolean): Promise<OnceFinding | 'made-late' | undefined> {
    const { rows } = await client.query<ClaimRow>(
      `WITH turn AS (SELECT pg_try_advisory_xact_lock($7) AS locked, clock_timestamp() >= ${UNTIL} AS late),
       made AS (
         INSERT INTO ${this.#records} (${COLUMNS}) SELECT ${NEW_ROW} FROM turn WHERE locked AND NOT late AND $8
         ON CONFLICT (id) DO NOTHING RETURNING clock_timestamp() < ${UNTIL} AS in_time),
       extended AS (UPDATE ${this.#records} SET expires_at = ${UNTIL} WHERE id = $1 AND expires_at < ${UNTIL})
       SELECT locked, late, (SELECT in_time FROM made) AS made_in_time,
         fingerprint, encode(answer, 'base64') AS answer, alive_until > clock_timestamp() AS alive
       FROM turn LEFT JOIN ${this.#records} ON id = $1`,
      [...this.#valuesOf(claim), lockOf(claim.id), hasRoom],
    );
    const { locked, late, made_in_time: madeInTime, fingerprint, answer, alive } = rows[0]!;
    // The time is read again after the insert, since an earlier record may have been swept while this statement ran.
    if (madeInTime !== null) return madeInTime === true ? undefined : 'made-late';
    if (fingerprint !== null && answer !== null)
      return { state: 'answered', fingerprint, answer: Buffer.from(answer, 'base64') };
    if (fingerprint !== null) return { state: alive ? 'running' : 'abandoned', fingerprint };
    if (locked && late) return { state: 'late' };
    // If there is room and no record is visible, another claim has made a record that this statement cannot see yet.
    return { state: locked && !hasRoom ? 'full' : 'running' };
  }

  /**
   * Stores the answer, and makes the record anew if the method has rolled it back. Rejects if another claim holds the
   * record.
   */
  async finish(client: Queryable, claim: HeldClaim, answer: Uint8Array): Promise<void> {
    const { rowCount } = await client.query(
      `INSERT INTO ${this.#records} AS record (${COLUMNS}, answer) VALUES (${NEW_ROW}, $7)
       ON CONFLICT (id) DO UPDATE SET answer = $7 WHERE record.holder = $4`,
      [...this.#valuesOf(claim), Buffer.from(answer.buffer, answer.byteOffset, answer.length)],
    );
    if (rowCount !== 1) throw new Error('another call holds the record');
  }

  async release(client: Queryable, { id, holder }: HeldClaim): Promise<void> {
    await client.query(`DELETE FROM ${this.#records} WHERE id = $1 AND holder = $2`, [id, holder]);
  }

  /** Says that the holders of these records are still at work. */
  async renew(client: Queryable, claims: readonly HeldClaim[]): Promise<void> {
    await client.query(
      `UPDATE ${this.#records} SET alive_until = clock_timestamp() + ${LEASE}
       WHERE ${this.#unlocked('id = ANY($1) AND holder = ANY($2)')}`,
      [claims.map(({ id }) => id), claims.map(({ holder }) => holder)],
    );
  }

  /** Removes answered records, and gives the bytes that each record counted as. */
  async forget(client: Queryable, ids: readonly string[]): Promise<{ caller: string; bytes: number }[]> {
    const { rows } = await client.query<{ caller: string; bytes: number }>(
      `DELETE FROM ${this.#records} WHERE ${this.#unlocked('id = ANY($1) AND answer IS NOT NULL')}
       RETURNING caller, ${SIZE} AS bytes`,
      [ids],
    );
    return rows;
  }

  /** Removes some expired records, and says how many. */
  async sweep(client: Queryable): Promise<number> {
    const expired = `expires_at < now() - ${CLOCK_MARGIN} AND alive_until < now() - ${CLOCK_MARGIN} LIMIT ${SWEEP_ROWS}`;
    return (await client.query(`DELETE FROM ${this.#records} WHERE ${this.#unlocked(expired)}`)).rowCount ?? 0;
  }

  /** The bytes in use, in all and by caller. */
  async count(client: Queryable): Promise<[number, Map<string, number>]> {
    const { rows } = await client.query<{ caller: string; bytes: string; total: string }>(
      `SELECT caller, sum(${SIZE}) AS bytes, sum(sum(${SIZE})) OVER () AS total FROM ${this.#records}
       WHERE expires_at > now() OR answer IS NULL GROUP BY caller ORDER BY bytes DESC LIMIT ${COUNTED_CALLERS}`,
    );
    return [Number(rows[0]?.total ?? 0), new Map(rows.map(({ caller, bytes }) => [caller, Number(bytes)]))];
  }

  /** A statement on many rows passes over locked rows, so that two such statements cannot deadlock. */
  #unlocked(condition: string): string {
    return `id = ANY(ARRAY(SELECT id FROM ${this.#records} WHERE ${condition} FOR UPDATE SKIP LOCKED))`;
  }

  #valuesOf({ id, caller, fingerprint, holder, until, isChosenKey }: HeldClaim): unknown[] {
    return [id, caller, fingerprint, holder, until, isChosenKey ? this.keepMs : 0];
  }

  /**
   * A new table of records gets a new store id, so that no repeat takes a missing record for proof that its call never
   * ran.
   */
  async #create(client: Queryable): Promise<void> {
    await client.query(`
      CREATE TABLE ${this.#records} (
        id text COLLATE "C" PRIMARY KEY,
        caller text COLLATE "C" NOT NULL,
        fingerprint text NOT NULL,
        holder text NOT NULL,
        expires_at timestamptz NOT NULL,
        alive_until timestamptz NOT NULL,
        answer bytea
      );
      CREATE INDEX ON ${this.#records} (expires_at);
      CREATE TABLE IF NOT EXISTS ${this.#about} (version integer NOT NULL, store text NOT NULL);
      DELETE FROM ${this.#about} WHERE version = ${VERSION}`);
    await client.query(`INSERT INTO ${this.#about} VALUES (${VERSION}, $1)`, [randomUUID()]);
  }
}

function lockOf(name: string): string {
  return String(createHash('sha256').update(name).digest().readBigInt64BE());
}
