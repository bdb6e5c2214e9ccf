// In these steps the client proves who it is. The steps use a real client's connections, which judge the server anew.
import { namesAccepted } from '../../client/connections/certificate-names.js';
import { setTimeout as delay } from 'node:timers/promises';
import type { ClientConnection } from '../../client/connections/connection.js';
import type { ClientCore } from '../../client/core.js';
import { readToken } from '../../credentials/tokens/token-text.js';
import { messageOf, RemoteError } from '../../errors.js';
import type { Identity } from '../../index.js';
import { leadingName } from '../../negotiation/offer.js';
import type { Endpoint } from '../../transport/endpoint.js';
import { Exit, exitCodeOf, HINTS } from '../failure.js';
import { moment } from '../output.js';
import { failed, ok, skipped, validUntil, type Result } from './finding.js';

/** A credential is an error if its files could not be used. */
export interface Credentials {
  readonly identity: Identity | Error | undefined;
  readonly token: string | Error | undefined;
}

// The gap between clocks that servers allow by default for tokens and grants.
const CLOCK_TOLERANCE_MS = 5000;

const REMEDIES = new Map([
  ['certificate-untrusted', "Add its root to the server's trust, or add the intermediates to --cert."],
  ['certificate-revoked', 'Get a new certificate.'],
  ['certificate-usage', 'Issue it with the key usage clientAuth.'],
  ['certificate-expired', 'Renew it, or correct the clock that is wrong.'],
  ['certificate-not-yet-valid', 'Wait, or correct the clock that is wrong.'],
  ['token-expired', 'Get a new token, or correct the clock that is wrong.'],
  ['token-audience', "Ask the issuer for a token whose audience is this server's."],
  ['token-issuer', "Add the issuer to the server's jwt option (for a registry, --jwt-issuer), or use another token."],
]);

export class ClientSteps {
  /** The id of the server that answered. */
  serverId: string | undefined;

  constructor(
    private readonly core: ClientCore,
    private readonly endpoint: Endpoint,
    private readonly byPrincipal: boolean,
    private readonly credentials: Credentials,
  ) {}

  async *run(mayReceiveToken: boolean): AsyncGenerator<Result, void, void> {
    const { identity } = this.credentials;
    const began = Date.now();
    let connection = await this.#connect();
    // A server or its proxy may turn away all who show no certificate.
    const wantsCertificate = connection instanceof RemoteError && connection.code !== 'CONNECT_FAILED';
    if (wantsCertificate && identity && !(identity instanceof Error)) connection = await this.#connect(identity);
    if (connection instanceof Error) {
      if (exitCodeOf(connection) === Exit.REFUSED) {
        const remedy = 'Give a certificate that it trusts, with --cert and --key or --pkcs12.';
        return yield identity instanceof Error
          ? unusable('client certificate', identity)
          : failed('client certificate', Exit.REFUSED, connection.message, remedy);
      }
      const remedy = 'Check the port and the path. A proxy must pass WebSocket upgrades on.';
      return yield failed('protocol', Exit.UNREACHABLE, connection.message, remedy);
    }
    const { server, secure, time } = connection.welcome;
    this.serverId = server;
    yield secure
      ? ok('protocol', 'a securecall server answered')
      : { ...ok('protocol', 'TLS ends at a proxy'), status: 'warning', remedy: 'Have the proxy use TLS onward.' };
    yield clockStep(time, began, Date.now());
    yield await this.#certificateStep();
    yield mayReceiveToken
      ? await this.#tokenStep(connection)
      : skipped('token', 'a token goes only to the host that you named; run doctor on this address');
  }

  #connect(identity?: Identity): Promise<ClientConnection | Error> {
    const { endpoint, byPrincipal } = this;
    const credential = { kind: identity ? 'certificate' : 'anonymous', identity: identity?.current } as const;
    return this.core.pool
      .obtain({ endpoint, credential, byPrincipal, postQuantum: false })
      .catch((error: Error) => error);
  }

  async #certificateStep(): Promise<Result> {
    const step = 'client certificate';
    const { identity } = this.credentials;
    if (!identity) return skipped(step, 'none was given (--cert, --pkcs12)');
    if (identity instanceof Error) return unusable(step, identity);
    const connection = await this.#connect(identity);
    if (connection instanceof Error) return refused(step, connection);
    const accepted = namesAccepted(identity.principals, connection.welcome.client);
    if (accepted) return validUntil(step, `accepted as ${leadingName(accepted)}`, identity.notAfter);
    const remedy = 'Give the server a trust option. If a proxy ends TLS, have it pass TLS or the certificate on.';
    return failed(step, Exit.REFUSED, 'the server did not see the certificate', remedy);
  }

  async #tokenStep(open: ClientConnection): Promise<Result> {
    const { token: text, identity } = this.credentials;
    if (text === undefined) return skipped('token', 'none was given (--token-file)');
    if (text instanceof Error) return unusable('token', text);
    const { token, principal, expiresAt, thumbprint } = readToken(text, true);
    const isBound = !(identity instanceof Error) && identity && identity.current.thumbprint === thumbprint;
    const connection = isBound ? await this.#connect(identity) : open;
    if (connection instanceof Error) return refused('token', connection);
    const login = connection.logins.obtain({ key: 'doctor', prepare: () => Promise.resolve({ fields: { token } }) });
    const silence = new RemoteError('UNAVAILABLE', 'the server did not answer the login in time');
    const tooLate = delay(this.core.settings.connectTimeoutMs, silence, { ref: false });
    const answer = await Promise.race([login.catch((error: Error) => error), tooLate]);
    if (answer instanceof Error) return refused('token', answer);
    return ok('token', `accepted as ${principal}; valid until ${moment(expiresAt)}`);
  }
}

/** The server read its clock at some moment between `began` and `ended`. */
function clockStep(time: number, began: number, ended: number): Result {
  if (!Number.isFinite(time)) return skipped('clock', 'the server did not tell its time');
  const gapMs = Math.max(time - ended, began - time, 0);
  if (gapMs <= CLOCK_TOLERANCE_MS)
    return ok('clock', `within ${Math.max(Math.ceil(gapMs / 1000), 1)} s of the server's`);
  const detail = `the server's clock is ${Math.round(gapMs / 1000)} s ${time > ended ? 'ahead of' : 'behind'} this machine's`;
  return failed('clock', Exit.REFUSED, detail, 'Set both by NTP: tokens and grants allow a gap of 5 s.');
}

function unusable(step: Result['step'], error: Error): Result {
  return failed(
    step,
    Exit.USAGE,
    error.message,
    HINTS.get((error as RemoteError).reason ?? '') ?? 'Correct or replace it, and run this again.',
  );
}

function refused(step: Result['step'], error: Error): Result {
  const { code, reason = '' } = error instanceof RemoteError ? error : {};
  const otherwise =
    code === 'UNAVAILABLE' && step === 'token'
      ? "Check that the server can reach the issuer's key set."
      : `Check the ${step} against the server's ${step === 'token' ? 'jwt' : 'trust'} option.`;
  const exitCode = code === 'UNAUTHENTICATED' ? Exit.REFUSED : Exit.UNREACHABLE;
  return failed(step, exitCode, messageOf(error), REMEDIES.get(reason) ?? otherwise);
}
