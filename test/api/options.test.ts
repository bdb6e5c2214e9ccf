// A class of settings keeps its methods and getters on its prototype, where a spread does not find them.
import { byReference, Confidentiality, createClient, createServer } from 'securecall';
import { describe, expect, it, onTestFinished } from 'vitest';
import { connect, failureOf, mirror, startClient } from '../support/world.js';

describe('options that are an instance of a class', () => {
  it('keep the `authorize` of an object by reference', async () => {
    class Rules {
      methods = { whoami: {} };
      authorize() {
        return false;
      }
    }
    const { stub } = await connect({ open: () => byReference(mirror(), new Rules()) });
    expect((await failureOf((await stub.open()).whoami())).reason).toBe('not-authorized');
  });

  it("keep a server's `maskError` and a client's requirements", async () => {
    class ServerSettings {
      tls = false;
      maskError() {
        return new Error('masked');
      }
    }
    class ClientSettings {
      allowPlaintext = true;
      readonly #require = [Confidentiality.YES];
      get require() {
        return this.#require;
      }
    }
    const [server, client] = [await createServer(new ServerSettings()), createClient(new ClientSettings())];
    onTestFinished(() => client.close().then(() => server.close()));
    const impl = { fail: () => Promise.reject(new Error('a secret')) };
    const ref = server.exportObject(impl, { allow: 'anyone', methods: { fail: {} } });
    const lax = await startClient(undefined, { allowPlaintext: true });
    expect((await failureOf(lax.stub(ref).fail())).message).toBe('masked');
    expect((await failureOf(client.stub(ref).fail())).code).toBe('UNSUPPORTED_CONSTRAINT');
  });
});
