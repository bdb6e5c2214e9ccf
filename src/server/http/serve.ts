// This file takes a request as far as `dispatch`, on its headers alone. From there the call goes the way of every other
// call.
import type { Login } from '../../access/login.js';
import { dispatch } from '../../calls/dispatch.js';
import { messageOf, RemoteError } from '../../errors.js';
import { isThenable } from '../../support/maybe-async.js';
import { printable } from '../../support/text.js';
import { errorOf, failureOf, INTERNAL_ERROR } from '../../wire/failure.js';
import { serviceId } from '../../wire/protocol.js';
import type { HandshakeJudge } from '../authentication/handshake.js';
import { NO_SUCH_SERVICE } from '../connections/connection.js';
import { provedDespite } from '../gate/audit.js';
import { HttpCarrier } from './carrier.js';
import type { HttpConnection } from './connection.js';
import type { Reply } from './reply.js';
import { badRequest, headOf, idempotencyKeyOf, showsToken, type RequestRoute, type TraceHeaders } from './request.js';
import type { TokenLogins } from './token-logins.js';

/** Pipelined requests are not served, but each costs memory until its connection has closed. */
const MAX_PIPELINED = 16;

/** What finds out who is calling, and in which trace. */
export interface Callers {
  readonly judge: HandshakeJudge;
  readonly tokens: TokenLogins;
  readonly traceHeaders: TraceHeaders | undefined;
}

export async function serve(
  reply: Reply,
  { service, method }: RequestRoute,
  connection: HttpConnection,
  { judge, tokens, traceHeaders }: Callers,
): Promise<void> {
  const { gate } = connection;
  const { clock, logger } = connection.services.runtime;
  const { request } = reply;
  const object = serviceId(service);
  let login: Login | undefined;
  try {
    takeTurn(connection, reply);
    const { origin } = request.headers;
    if (origin !== undefined && judge.lists(origin)) reply.origin = origin;
    const handshake = judge.judge(request, connection.ownPrincipals, connection.site.hybridOnly);
    if (request.method === 'OPTIONS' && reply.origin !== undefined) return reply.allowPage();

    // As on a WebSocket, a certificate that does not hold is refused before anything is looked up for the caller.
    const own = connection.loginOf(handshake);
    let lapse = own.proof.lapse(clock.now());
    login = provedDespite(lapse, own);
    if (lapse) throw errorOf(lapse);
    reply.hasToken = showsToken(request);
    const { token, timeoutMs, metadata } = headOf(request, traceHeaders);
    const deadline = clock.elapsed() + timeoutMs;
    if (token !== undefined) {
      const found = tokens.loginOf(handshake, token);
      login = isThenable(found) ? await counted(found, connection, !handshake.certificate) : found;
      lapse = login.proof.lapse(clock.now());
      if (lapse) throw errorOf(lapse);
      if (connection.socket.destroyed) return;
    }
    connection.calledBy(login!.proof.caller);
    if (!gate.find(object)) throw errorOf(gate.unavailable?.() ?? NO_SUCH_SERVICE);
    // Many HTTP clients send a key with every request, so the key is ignored unless the method is `once`.
    const onceKey = gate.find(object)!.methods.get(method)?.once ? idempotencyKeyOf(request) : undefined;
    const call = { id: 0, login, object, method, deadline, metadata, isRepeat: false, onceKey };
    dispatch(call, gate, new HttpCarrier(connection, reply, handshake.certificate?.principals));
  } catch (error) {
    if (!(error instanceof RemoteError)) {
      logger.error({ peer: gate.peer, error: printable(messageOf(error)) }, 'a request could not be served');
    }
    const refusal = error instanceof RemoteError ? error : INTERNAL_ERROR;
    gate.refused(refusal, login, gate.find(object)?.name, method);
    reply.fail({ failure: failureOf(refusal, 'not-run') });
  }
}

/**
 * Allows one request at a time, so that a connection has one token being verified, one body being read and one answer
 * waiting. No request runs after the connection's last answer either, since its caller would never hear the result.
 */
function takeTurn(connection: HttpConnection, reply: Reply): void {
  connection.reply?.flush();
  if (connection.reply?.ended === false || connection.hasGivenLastAnswer) {
    connection.retiring = true;
    connection.pipelined++;
    if (connection.pipelined > MAX_PIPELINED) connection.socket.destroy();
    throw badRequest('pipelined', 'requests cannot be pipelined; wait for each answer, or open another connection');
  }
  connection.reply = reply;
}

async function counted(verifying: PromiseLike<Login>, connection: HttpConnection, isStranger: boolean): Promise<Login> {
  try {
    const login = await verifying;
    connection.failedLogins = 0;
    return login;
  } catch (error) {
    const { maxFailedLogins } = connection.services.runtime.limits;
    if (isStranger) connection.failedLogins++;
    if (isStranger && connection.failedLogins >= maxFailedLogins) connection.retiring = true;
    throw error;
  }
}
