// This file tells what etcd's errors mean. Their gRPC codes are shared and have changed between versions, so the
// messages decide.
import { messageOf } from '../../errors.js';

const saying =
  (words: RegExp) =>
  (error: unknown): boolean =>
    words.test(messageOf(error));

export const isDenied = saying(
  /permission denied|authentication failed|user name is empty|authentication is not enabled/,
);
/**
 * etcd's JWT goes stale with any change to users or roles. The first wording is from 3.4, and the second from later
 * versions.
 */
export const isLoginStale = saying(/revision in header is old|revision of auth store is old|invalid auth token/);
export const isLeaseGone = saying(/requested lease not found/);
export const isRevisionGone = saying(/mvcc: required revision/);
export const isFull = saying(/database space exceeded|etcdserver: no space/);
/**
 * Whether a request is past `--max-request-bytes`, in the words of etcd or its gRPC server, or past `--max-txn-ops`.
 */
export const isTooLarge = saying(
  /request is too large|grpc: received message larger than max|too many operations in txn/,
);

/** Whether the cluster itself refused, so that no other member would do better. */
export function isAnswer(error: unknown): boolean {
  return [isDenied, isLeaseGone, isRevisionGone, isFull, isTooLarge].some((is) => is(error));
}
