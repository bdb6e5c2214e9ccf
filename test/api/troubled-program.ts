// Meets the troubles that a logger would hear of, without one, and writes only the code of each.
import { createClient } from 'securecall';
import { createTestPair, createTestPki } from 'securecall/testing';

const fail = () => {
  throw new Error('trouble');
};
const methods = { fail: {}, secret: { allow: fail }, work: {} };
const { stub, ref, server, pki, close } = await createTestPair(
  { fail, secret() {}, work() {} },
  { methods },
  { server: { audit: fail } },
);
const callWith = (options) =>
  createClient({ trust: pki.trust, ...options })
    .stub(ref)
    .work();
const other = await createTestPki();

const troubles = [
  () => stub.fail(),
  () => stub.secret(),
  () => stub.missing(),
  () => callWith({ token: fail }),
  async () => callWith({ identity: await other.identity('stranger') }),
  async () => callWith({ identity: await pki.identity('alice'), trust: other.trust }),
  () => server.close().then(() => stub.work()),
];
const codes = [];
for (const trouble of troubles) codes.push(await trouble().catch((error) => error.code ?? error.name));
await close();
process.stdout.write(codes.join(' '));
