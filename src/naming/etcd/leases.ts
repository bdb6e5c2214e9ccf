import type { Cluster } from './cluster.js';

// etcd counts whole seconds, and looks for expired leases twice a second.
const EXPIRY_LAG_MS = 500;
const SHORTEST_LEASE_S = 2;

/** A new lease that ends within `leaseMs`, where etcd's shortest lease allows. */
export async function grantLease(cluster: Cluster, leaseMs: number): Promise<string> {
  const TTL = Math.max(Math.floor((leaseMs - EXPIRY_LAG_MS) / 1000), SHORTEST_LEASE_S);
  const { ID } = await cluster.retrying((member, options) => member.leaseClient.leaseGrant({ TTL }, options));
  return ID;
}

/** Gives `false` if the lease has run out. */
export function renewLease(cluster: Cluster, ID: string): Promise<boolean> {
  return cluster.retrying(async (member, options) => {
    const stream = await member.leaseClient.leaseKeepAlive(options);
    return new Promise<boolean>((resolve, reject) => {
      stream.on('data', ({ TTL }) => {
        resolve(Number(TTL) > 0);
        stream.end();
      });
      stream.on('error', reject);
      stream.on('end', () => reject(new Error('etcd did not answer a renewal')));
      stream.write({ ID });
    });
  });
}

/** Gives back a lease that holds no key. If the request fails, the lease runs out by itself. */
export function dropLease(cluster: Cluster, ID: string): void {
  cluster.once((member, options) => member.leaseClient.leaseRevoke({ ID }, options)).catch(() => undefined);
}
