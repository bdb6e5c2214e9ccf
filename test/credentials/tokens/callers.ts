import { exportJWK, generateKeyPair, SignJWT } from 'jose';
import { mirror, startClient, startServer } from '../../support/world.js';

/** A new key with these members, and what signs claims with it. */
export async function signingKey(members = {}) {
  const { publicKey, privateKey } = await generateKeyPair('ES256');
  const jwk = { ...(await exportJWK(publicKey)), kid: crypto.randomUUID(), ...members };
  const sign = (claims) =>
    new SignJWT(claims).setProtectedHeader({ alg: 'ES256', kid: jwk.kid }).setExpirationTime('1h').sign(privateKey);
  return { jwk, jwks: { keys: [jwk] }, sign };
}

/** Starts a server. Gives what calls it with a token, and tells the caller's principal or the reason for a refusal. */
export async function accepting(entry, options = {}) {
  const server = await startServer({ jwt: [entry], ...options });
  const ref = server.exportObject(mirror(), { methods: { whoami: {} } });
  return async (token, clientOptions = {}) => {
    const client = await startClient(undefined, { token: await token, ...clientOptions });
    return client
      .stub(ref)
      .whoami()
      .then(
        ({ name }) => name,
        ({ reason }) => reason,
      );
  };
}
