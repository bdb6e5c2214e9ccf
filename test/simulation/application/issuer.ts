import { createServer, type IncomingMessage } from 'node:http';
import { text } from 'node:stream/consumers';
import { decodeJwt } from 'jose';
import { issuer, issuerOf, spiffeId } from '../credentials.js';
import type { World } from '../world.js';

// The library sends a secret without TLS only to a loopback address. This one is on the simulated network too.
const ADDRESS = '127.0.0.1';

/** The token issuer of one simulation, with an endpoint for token exchange. */
export class Issuer {
  /** The subject of each token, by its id. */
  readonly issued = new Map<string, string>();
  downUntil = 0;
  readonly #sessions = new Map<string, { token: string; renewAt: number; wasFaulty: boolean }>();
  readonly lifetimeMs: number;
  readonly exchange = {
    clientId: 'gateway',
    clientSecret: 'simulated',
    audience: issuer.audience,
    tokenEndpoint: `http://${ADDRESS}:8080/token`,
  };

  constructor(private readonly world: World) {
    this.lifetimeMs = world.random.pick(world.calm ? [60_000] : [1500, 4000, 60_000]);
    const server = createServer((request, response) => {
      this.#exchange(request).then(
        (token) => response.end(JSON.stringify({ access_token: token })),
        () => response.writeHead(503).end(),
      );
    });
    world.network.listeners.set(ADDRESS, {
      host: world.newHost('issuer', ADDRESS),
      certificate: () => undefined,
      accept: (socket) => server.emit('connection', socket),
    });
  }

  async token(subject: string, claims = {}, audience?: string): Promise<string> {
    if (this.world.loop.current.time < this.downUntil) throw new Error('the issuer is down');
    const jti = `token-${this.issued.size}`;
    this.issued.set(jti, subject);
    return issuerOf(subject).token(subject, { expiresInMs: this.lifetimeMs, audience, claims: { ...claims, jti } });
  }

  /** The token that a web session holds. While the faults go on, it may have expired or been revoked. */
  async session(subject: string): Promise<string> {
    const { faulty, random, loop } = this.world;
    const known = this.#sessions.get(subject);
    const isTainted = known?.wasFaulty && !faulty;
    if (known && !isTainted && (loop.current.time < known.renewAt || (faulty && random.chance(0.5))))
      return known.token;
    const renewAt = loop.current.time + this.lifetimeMs / 3;
    const token = await this.token(subject);
    this.#sessions.set(subject, { token, renewAt, wasFaulty: faulty });
    return token;
  }

  async #exchange(request: IncomingMessage): Promise<string> {
    const form = new URLSearchParams(await text(request));
    const { sub } = decodeJwt(form.get('subject_token')!);
    return this.token(sub!, { act: { sub: spiffeId('gateway') } }, form.get('audience')!);
  }
}
