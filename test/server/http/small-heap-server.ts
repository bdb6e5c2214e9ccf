// A server whose every answer is four megabytes that nothing else holds. It tells its parent its port.
import { randomBytes } from 'node:crypto';
import { createServer } from 'securecall';

const large = () => randomBytes(2_000).toString('hex').repeat(1000);
const impl = {
  ping() {},
  result: large,
  error() {
    throw Object.assign(new Large(), { text: large() });
  },
  async *stream() {
    for (;;) yield { text: large() };
  },
};
class Large extends Error {}

const quiet = () => undefined;
const logger = { debug: quiet, info: quiet, warn: quiet, error: quiet };
// Its callers are anonymous, and their own limit is not the one under test.
const limits = { maxAnonymousBytes: Infinity };
const server = await createServer({ tls: false, http: true, errors: { Large }, limits, logger });
const methods = Object.fromEntries(Object.keys(impl).map((name) => [name, {}]));
server.exportObject(impl, { name: 'S', service: true, allow: 'anyone', methods });
process.on('disconnect', () => process.exit()).send!(server.port);
