import type { Pool, PoolClient } from 'pg';
import { RemoteError } from '../errors.js';

const ignore = (): void => undefined;
/** The SQLSTATEs that say that the method has ended the transaction itself. */
const NO_SAVEPOINT = ['25P01', '3B001'];

/**
 * A connection taken from the pool. The connection goes back only with no transaction open, and is otherwise closed.
 */
export class BorrowedClient {
  #lent = false;
  #returned = false;
  #rollingBack: Promise<void> | undefined;

  private constructor(readonly client: PoolClient) {
    // A connection that breaks between two queries would otherwise end the process. The next query reports the break.
    client.on('error', ignore);
  }

  static async from(pool: Pool): Promise<BorrowedClient> {
    return new BorrowedClient(await pool.connect());
  }

  /** Closes the connection, and so rolls back, if `task` fails. */
  async orClose<T>(task: (client: PoolClient) => Promise<T>): Promise<T> {
    if (this.#returned) throw new Error('the connection has gone back to the pool');
    try {
      return await task(this.client);
    } catch (error) {
      this.giveBack(true);
      throw error;
    }
  }

  commit(): Promise<void> {
    return this.#end('COMMIT');
  }

  /** Sends ROLLBACK only once, even if called twice, since a second could reach the connection's next borrower. */
  async rollBack(): Promise<void> {
    if (!this.#returned) await (this.#rollingBack ??= this.#end('ROLLBACK'));
  }

  async #end(how: 'COMMIT' | 'ROLLBACK'): Promise<void> {
    this.#lent = false;
    const { command } = await this.orClose((client) => client.query(how));
    this.giveBack();
    // PostgreSQL answers the COMMIT of a failed transaction with a ROLLBACK, and no error.
    if (command !== how) throw new Error('the transaction was rolled back');
  }

  giveBack(close = false): void {
    if (this.#returned) return;
    this.#returned = true;
    this.#lent = false;
    this.client.release(close);
    if (!close) this.client.off('error', ignore);
  }

  /**
   * Gives the client as the method sees it. That view refuses queries after the call, when the client may be serving
   * another user.
   */
  async lendToMethod(signal: AbortSignal): Promise<PoolClient> {
    await this.orClose((client) => client.query('SAVEPOINT securecall_method'));
    this.#lent = true;
    // A method that is cut short may never return, as when it waits for a second connection of a pool that is full.
    signal.addEventListener('abort', () => {
      if (this.#lent) this.rollBack().catch(ignore);
    });
    const { client } = this;
    const query = (...args: Parameters<PoolClient['query']>): unknown => {
      if (this.#lent) return client.query(...args);
      throw noTransaction('the call has ended, and its transaction with it; await each query inside the method');
    };
    return new Proxy(client, {
      get: (target, key): unknown => (key === 'query' ? query : key === 'release' ? ignore : Reflect.get(target, key)),
    });
  }

  async checkMethod(): Promise<void> {
    this.#lent = false;
    await this.client.query('SET CONSTRAINTS ALL IMMEDIATE; RELEASE SAVEPOINT securecall_method');
  }

  async undoMethod(): Promise<void> {
    this.#lent = false;
    await this.orClose(async (client) => {
      await client.query('ROLLBACK TO SAVEPOINT securecall_method').catch((error: { code?: string }) => {
        // Some of the method's writes may have been committed, so the record must be written all the same.
        if (NO_SAVEPOINT.includes(error.code ?? '')) return client.query('ROLLBACK; BEGIN');
        throw error as Error;
      });
    });
  }
}

export function noTransaction(message: string): RemoteError {
  return new RemoteError('UNSUPPORTED_OPERATION', message, { reason: 'no-transaction' });
}
