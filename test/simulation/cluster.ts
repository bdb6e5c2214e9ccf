import type { ServerOptions } from 'securecall';
import { spiffeId } from './credentials.js';
import { Database } from './application/database.js';
import { Issuer } from './application/issuer.js';
import { ServerProcess } from './server-process.js';
import { serveBank, serveGateway } from './application/services.js';
import type { World } from './world.js';

const SLOTS = ['bank-1', 'bank-2', 'bank-3', 'gateway'] as const;
export type Slot = (typeof SLOTS)[number];

/** Three replicas of the bank behind one DNS name, the gateway, and the token issuer. */
export class Cluster {
  /** The gateway runs only if it will be called. */
  readonly slots: readonly Slot[];
  readonly issuer: Issuer;
  /** Without it, each replica keeps the records of `once` calls in its own memory. */
  readonly database: Database | undefined;
  /** The latest process in each slot. */
  readonly processes = new Map<Slot, ServerProcess>();
  readonly #options: ServerOptions;

  constructor(private readonly world: World) {
    const { random, calm, methods, theme } = world;
    this.slots = SLOTS.filter((slot) => slot !== 'gateway' || methods.includes('relay'));
    this.issuer = new Issuer(world);
    this.database = world.sharesDatabase ? new Database(world) : undefined;
    this.#options = {
      ...(random.chance(0.2) && { maxConnectionAgeMs: random.between(500, 4000) }),
      ...(random.chance(0.2) && { idleTimeoutMs: random.between(300, 3000) }),
      auditCalls: calm || theme.name === 'queue' || random.chance(0.5),
      limits: {
        ...(!calm && random.chance(0.15) && { maxCalls: random.between(2, 6) }),
        ...(!calm && random.chance(theme.name === 'queue' ? 0.4 : 0.1) && { maxQueueMs: random.between(5, 200) }),
        ...(!calm && random.chance(0.2) && { maxLogins: random.between(2, 4) }),
        ...(random.chance(0.3) && { maxFailedLogins: random.between(2, 3) }),
      },
    };
    world.loop.note(`servers have ${JSON.stringify(this.#options)}`);
    for (const slot of this.slots) {
      const process = this.start(slot, world.newAddress());
      if (calm || !random.chance(0.1)) continue;
      // A certificate that is about to expire.
      process.identity.change(random.between(2, 3));
      world.history.troubled.add(spiffeId(process.role));
    }
    this.publish();
  }

  living(): ServerProcess[] {
    return [...this.processes.values()].filter(({ host }) => host.alive);
  }

  start(slot: Slot, address: string): ServerProcess {
    const { world } = this;
    const role = slot === 'gateway' ? 'gateway' : 'bank';
    const process = new ServerProcess(world, world.newHost(slot, address), role, world.someRelease());
    this.processes.set(slot, process);
    process.host.soon(() => {
      world.loop.note(`starts at ${address}${process.release.isOld ? ' with release 0.2' : ''}`);
      return role === 'bank'
        ? serveBank(process, this.#options, this.database)
        : serveGateway(process, this.#options, this.issuer);
    });
    return process;
  }

  /** Brings DNS up to date. */
  publish(): void {
    for (const [slot, { host }] of this.processes) this.world.network.records.set(`${slot}.test`, [host.address]);
    for (const role of ['bank', 'gateway']) {
      const addresses = [...this.processes.values()].flatMap((each) => (each.role === role ? each.host.address : []));
      this.world.network.records.set(`${role}.test`, addresses);
    }
  }
}
