// A full etcd takes no receipt, but it does take deletions, which are how room is made.
import type { ICompare, IKeyValue } from 'etcd3';
import { RemoteError } from '../../errors.js';
import { outcomeUnknown, type Cluster } from './cluster.js';
import { isAnswer, isFull, isLoginStale } from './errors.js';

/**
 * Deletes keys if the guards hold. Gives the revision, or `undefined` if the name must be read again. With no receipt
 * to read, a lost answer leaves the outcome unknown.
 */
export async function deleteWhileFull(
  cluster: Cluster,
  guards: ICompare[],
  doomed: readonly IKeyValue[],
): Promise<bigint | undefined> {
  const request = { compare: guards, success: doomed.map(({ key }) => ({ request_delete_range: { key } })) };
  try {
    const { succeeded, header } = await cluster.once((member, options) => member.kv.txn(request, options));
    return succeeded ? BigInt(header.revision) : undefined;
  } catch (error) {
    if (error instanceof RemoteError) throw error;
    if (isFull(error)) return deleteOneByOne(cluster, doomed);
    if (isLoginStale(error)) return undefined;
    throw isAnswer(error) ? cluster.failure(error) : outcomeUnknown(error);
  }
}

/**
 * An older etcd refuses every transaction once its file is past the quota. That refusal has raised the alarm, which
 * stands in for the guards, since nobody can write a key between its reading and its deletion.
 */
async function deleteOneByOne(cluster: Cluster, doomed: readonly IKeyValue[]): Promise<bigint | undefined> {
  for (const { key, mod_revision } of doomed) {
    const { kvs } = await cluster.retrying((member, options) => member.kv.range({ key }, options));
    if (kvs[0]?.mod_revision !== mod_revision) return undefined;
  }
  let revision: bigint | undefined;
  for (const { key } of doomed) {
    const { deleted, header } = await cluster
      .once((member, options) => member.kv.deleteRange({ key }, options))
      .catch((cause: unknown) => Promise.reject(outcomeUnknown(cause)));
    if (deleted !== '0') revision = BigInt(header.revision);
  }
  return revision;
}
