// What goes wrong. Each seed uses only some of its theme's kinds. A kind that is listed twice strikes twice as often.
import type { Caller } from './application/caller.js';
import type { Cluster } from './cluster.js';
import { CRLS, principalOf, POLICIES, spiffeId } from './credentials.js';
import type { SimulatedSocket } from './machine/socket.js';
import type { ServerProcess } from './server-process.js';
import type { Fault } from './themes.js';
import { PORT, type World } from './world.js';

/** Pings and acknowledgements are smaller. */
const SMALLEST_CALL_BYTES = 60;

export class Faults {
  readonly #kinds: readonly Fault[];

  constructor(
    private readonly world: World,
    private readonly cluster: Cluster,
    private readonly callers: readonly Caller[],
  ) {
    const { random, theme } = world;
    this.#kinds = random.shuffled(theme.faults).slice(0, random.between(1, 6));
  }

  strike(): void {
    const kind = this.world.random.pick(this.#kinds);
    this.world.history.count(kind);
    this.world.struck.add(kind);
    this[kind]();
  }

  /** Gives every caller its access back, and every host a certificate that lasts. */
  heal(): void {
    this.world.faulty = false;
    for (const { host, identity } of this.callers) host.soon(() => identity?.change(identity.version % 2));
    for (const process of this.cluster.living()) {
      process.host.soon(() => {
        const { server, revoked, identity, trust, policy } = process;
        for (const name of revoked) {
          if (!this.cluster.issuer.issued.has(name)) this.#lift(process, name);
        }
        identity.change(identity.version % 2);
        process.slowerByMs = 0;
        process.auditFails = false;
        trust.change(0);
        policy.change(0);
        if (server) server.ready = true;
      });
    }
  }

  cut(): void {
    this.#toSockets('cut', (socket) => {
      for (const end of [socket, socket.peer]) if (end) this.world.network.reset(end);
    });
  }

  halfOpen(): void {
    this.#toSockets('reset at one end only', (socket) => this.world.network.reset(socket));
  }

  blackHole(): void {
    this.#toSockets('silence', (socket) => {
      for (const end of [socket, socket.peer]) if (end) end.muted = true;
    });
  }

  loseOneWay(): void {
    this.#toSockets('lose what is sent by', (socket) => (socket.muted = true));
  }

  /** Bytes can so arrive long after their sender has given up on the connection. */
  delay(): void {
    const until = this.#someTime();
    this.#toSockets(`delay until ${until}`, (socket) => (socket.heldUntil = Math.max(socket.heldUntil, until)));
  }

  /** The next call is held up and its caller loses the connection, so that the call may arrive after its repeat. */
  strand(): void {
    const { network, loop, random, longestFaultMs } = this.world;
    this.#toSockets('strand the next call on', (socket) => {
      const dialled = socket.localPort === PORT ? socket.peer! : socket;
      dialled.beforeSend = (bytes) => {
        if (!this.world.faulty || bytes.length < SMALLEST_CALL_BYTES) return;
        dialled.beforeSend = undefined;
        // Only a frozen server keeps a silent connection for longer than a record lasts.
        const server = random.chance(0.4) ? dialled.peer?.host : undefined;
        const until = server && random.chance(0.5) ? loop.time + longestFaultMs : this.#someTime();
        if (server) server.frozenUntil = Math.max(server.frozenUntil, until);
        else dialled.heldUntil = Math.max(dialled.heldUntil, until);
        loop.note(`its call is stranded until ${until} in ${server?.name ?? 'the network'}`);
        loop.outside.at(loop.current.time + random.between(1, 50), () => network.strand(dialled));
      };
    });
  }

  partition(): void {
    const { host } = this.world.random.pick([...this.cluster.processes.values(), ...this.callers]);
    const until = this.#someTime();
    this.world.loop.note(`${host.name} is cut off until ${until}`);
    this.world.network.partitions.set(host.address, until);
  }

  dnsOutage(): void {
    this.world.loop.note(`DNS is down until ${(this.world.network.dnsDownUntil = this.#someTime())}`);
  }

  issuerOutage(): void {
    this.world.loop.note(`the issuer is down until ${(this.cluster.issuer.downUntil = this.#someTime())}`);
  }

  sickDatabase(): void {
    const { database } = this.cluster;
    if (database) this.world.loop.note(`the database is sick until ${(database.sickUntil = this.#someTime())}`);
  }

  advanceStoreClock(): void {
    const { database } = this.cluster;
    if (!database) return;
    database.aheadMs += this.world.random.between(1, 15_000);
    this.world.loop.note(`the clock of the database is ${database.aheadMs} ms ahead`);
  }

  freeze(): void {
    const { host } = this.world.random.pick([...this.cluster.processes.values(), ...this.callers]);
    host.frozenUntil = Math.max(host.frozenUntil, this.#someTime());
    this.world.loop.note(`${host.name} is frozen until ${host.frozenUntil}`);
  }

  kill(): void {
    this.#replace((process) => process.exit(this.world.random.pick(['reset', 'end', 'silence'])));
  }

  deploy(): void {
    const graceMs = this.world.random.pick([0, 100, 1000]);
    this.#replace((process) => {
      this.world.loop.note(`${process.host.name} is to close within ${graceMs} ms`);
      process.host.soon(() => process.close(graceMs));
    });
  }

  outage(): void {
    for (const slot of this.cluster.slots) this.#replace((process) => process.exit('reset'), slot);
  }

  notReady(): void {
    const ready = this.world.random.chance(0.3);
    this.#toServers(`ready = ${ready}`, ({ server }) => (server!.ready = ready));
  }

  slowDown(): void {
    const ms = this.world.random.pick([0, 60, 400]);
    this.#toServers(`is slower by ${ms} ms`, (process) => (process.slowerByMs = ms));
  }

  failAudit(): void {
    const fails = this.world.random.chance(0.7);
    this.#toServers(`audit fails = ${fails}`, (process) => (process.auditFails = fails));
  }

  rotate(): void {
    const { random, loop } = this.world;
    const { host, identity } = random.pick([...this.cluster.processes.values(), ...this.callers]);
    const version = random.between(0, 1);
    host.soon(() => {
      if (identity) loop.note(`takes certificate ${version}`);
      identity?.change(version);
    });
  }

  revokePrincipal(): void {
    const principal = this.#someVictim();
    this.world.history.troubled.add(principal);
    this.#toServers(`revokes ${principal}, or lifts that`, (process) => {
      if (process.revoked.has(principal)) return this.#lift(process, principal);
      process.revoked.add(principal);
      process.server!.revoke({ principal });
    });
  }

  revokeToken(): void {
    const recent = [...this.cluster.issuer.issued].slice(-3);
    if (recent.length === 0) return;
    const [tokenId, subject] = this.world.random.pick(recent);
    this.world.history.troubled.add(principalOf(subject));
    this.#toServers(`revokes ${tokenId}`, ({ server, revoked }) => {
      revoked.add(tokenId);
      server!.revoke({ tokenId });
    });
  }

  listInCrl(): void {
    const version = this.world.random.between(0, CRLS.length - 1);
    for (const holder of CRLS[version]!) this.world.history.troubled.add(spiffeId(holder));
    this.#toServers(`has a CRL of [${CRLS[version]}]`, ({ trust }) => trust.change(version));
  }

  changePolicy(): void {
    const { random } = this.world;
    const victim = this.#someVictim();
    const against = POLICIES.filter(({ refuses }) => refuses([victim]));
    const chosen = random.pick(against.length > 0 && random.chance(0.7) ? against : POLICIES);
    const { rules, refuses } = chosen;
    for (const name of this.#everyone()) {
      if (refuses([name])) this.world.history.troubled.add(name);
    }
    this.#toServers(`has the policy ${JSON.stringify(rules)}`, ({ role, policy }) => {
      if (role === 'bank') policy.change(POLICIES.indexOf(chosen));
    });
  }

  #everyone(): string[] {
    return [spiffeId('gateway'), ...this.callers.flatMap((each) => each.principals)];
  }

  /** Most often a caller with a call under way. */
  #someVictim(): string {
    const { random, history } = this.world;
    const calling = history.calls.filter(({ ending }) => !ending).map(({ principal }) => principal);
    return random.pick(calling.length > 0 && random.chance(0.8) ? calling : this.#everyone());
  }

  #lift({ server, revoked }: ServerProcess, principal: string): void {
    revoked.delete(principal);
    server!.revoke({ principal, until: Date.now() });
  }

  #someTime(): number {
    const { random, loop, longestFaultMs } = this.world;
    return loop.time + random.between(1, random.pick([100, 1500, longestFaultMs]));
  }

  #toSockets(what: string, strike: (socket: SimulatedSocket) => unknown): void {
    const { network, random, loop } = this.world;
    const open = network.openSockets();
    if (open.length === 0) return;
    for (const socket of random.chance(0.5) ? random.some(open) : [random.pick(open)]) {
      loop.note(`${what}: ${socket.host.name}:${socket.localPort} to ${socket.remoteAddress}:${socket.remotePort}`);
      strike(socket);
    }
  }

  #toServers(what: string, change: (process: ServerProcess) => unknown): void {
    const { random, loop } = this.world;
    const living = this.cluster.living();
    for (const process of living.length > 0 && random.chance(0.5) ? random.some(living) : living) {
      process.host.soon(() => {
        if (!process.server) return;
        loop.note(what);
        change(process);
      });
    }
  }

  /** Stops a process, and later starts another in its place, perhaps at a new address that DNS is late to list. */
  #replace(stop: (process: ServerProcess) => void, slot = this.world.random.pick(this.cluster.slots)): void {
    const { world, cluster } = this;
    const { random, loop } = world;
    const old = cluster.processes.get(slot)!;
    if (old.isDoomed) return;
    old.isDoomed = true;
    stop(old);
    loop.outside.at(loop.time + random.between(1, 3000), () => {
      const moves = random.chance(0.5);
      if (old.host.alive) old.exit('reset');
      cluster.start(slot, moves ? world.newAddress() : old.host.address);
      loop.outside.at(loop.time + random.between(0, 1500), () => cluster.publish());
    });
  }
}
