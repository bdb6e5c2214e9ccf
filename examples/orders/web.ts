// The web back end. It has one stub for all users, and each session holds its user's access token.
import { randomBytes, randomUUID } from 'node:crypto';
import cookie from '@fastify/cookie';
import sessions from '@fastify/session';
import Fastify, { type FastifyBaseLogger, type FastifyInstance, type FastifyReply } from 'fastify';
import { RemoteError, withOptions, type ApiOf, type Remote } from 'securecall';
import { OutOfStock, type Cart, type Orders } from './contracts.js';

declare module 'fastify' {
  interface Session {
    accessToken?: string;
  }
}

export interface WebSettings {
  orders: Remote<ApiOf<typeof Orders>>;
  /** Gives a user's access token, or nothing for a stranger. */
  signIn: (user: string) => Promise<string | undefined>;
  logger?: FastifyBaseLogger;
}

export async function createWeb({ orders, signIn, logger }: WebSettings): Promise<FastifyInstance> {
  const web = Fastify({ loggerInstance: logger, genReqId: () => randomUUID() });
  await web.register(cookie);
  const secret = randomBytes(32).toString('hex');
  await web.register(sessions, { secret, saveUninitialized: false, cookie: { secure: 'auto', sameSite: 'strict' } });

  // For development only: whoever asks is signed in. A real back end sends the user to its identity provider.
  web.post<{ Params: { user: string } }>('/login/:user', async (request, reply) => {
    await request.session.regenerate();
    request.session.accessToken = await signIn(request.params.user);
    return reply.code(request.session.accessToken ? 204 : 401).send();
  });

  function ordersFor({ request: { session, id }, raw }: FastifyReply) {
    // Fastify's own `request.signal` would not do, since it aborts as soon as a body has been read.
    const left = new AbortController();
    raw.once('close', () => left.abort());
    return withOptions(orders, { token: session.accessToken!, metadata: { 'request-id': id }, signal: left.signal });
  }

  await web.register((shop, _options, done) => {
    shop.addHook('onRequest', async (request, reply) => {
      if (!request.session.accessToken) await reply.code(401).send({ error: 'Sign in first' });
    });
    shop.get('/orders', (_request, reply) => ordersFor(reply).list());
    shop.post<{ Body: Cart }>('/orders', (request, reply) => ordersFor(reply).place(request.body));
    shop.setErrorHandler((error, request, reply) => {
      if (error instanceof OutOfStock) return reply.code(409).send({ error: error.message });
      if (!(error instanceof RemoteError)) throw error;
      if (error.issues) return reply.code(400).send({ error: 'The order is not valid', issues: error.issues });
      if (error.reason === 'token-expired') return reply.code(401).send({ error: 'Sign in again' });
      request.log.error({ err: error }, 'a call failed');
      return reply.code(500).send({ error: 'The request failed', requestId: request.id });
    });
    done();
  });
  return web;
}
