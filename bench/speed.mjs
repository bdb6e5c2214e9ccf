// The work on which peers are compared. Each gives, by peer, the result of each round.
import { execFileSync } from 'node:child_process';
import { withPairs } from './pair.mjs';
import { interleave, restarting } from './rounds.mjs';

export const LIBRARIES = ['securecall', 'reactive-rpc', 'birpc', 'capnweb', 'trpc', 'orpc', 'connect', 'grpc'];
const FOR_BYTES = ['plain', 'ws', 'grpc'];

const chosen = (peers, plan) => peers.filter((peer) => plan.peers?.includes(peer) ?? true);

const among = (peers, measure, plan) =>
  restarting(plan.starts, () =>
    withPairs(chosen(peers, plan), (...pairs) => {
      const contenders = Object.fromEntries(pairs.map(({ peer, client }) => [peer, () => measure(client)]));
      return interleave(contenders, plan.rounds, plan.warmUps);
    }),
  );

const calls =
  (workload, inFlight, peers = LIBRARIES) =>
  (plan) =>
    among(peers, (client) => client('run', { workload, inFlight, ms: plan.ms }), plan);

/** Each round has processes of its own. */
const cold = (plan) => {
  const measure = ({ client }) => client('run', { workload: 'object', inFlight: 1, calls: plan.of(2000) });
  const contenders = chosen(LIBRARIES, plan).map((peer) => [peer, () => withPairs([peer], measure)]);
  return interleave(Object.fromEntries(contenders), plan.rounds, 0);
};

const logins = (plan) =>
  withPairs(['logins'], ({ client, operations }) => {
    const measure = (as) => () => client('run', { workload: 'text', as, inFlight: 128, ms: plan.ms });
    return interleave(
      Object.fromEntries(operations.map((as) => [as, measure(as)])),
      plan.starts * plan.rounds,
      plan.warmUps,
    );
  });

function importing(plan) {
  const measure =
    (...names) =>
    () => {
      const imports = names.map((name) => `await import('${name}');`).join('');
      const program = `const start = performance.now(); ${imports} console.log(String(performance.now() - start));`;
      const options = { cwd: `${import.meta.dirname}/..`, encoding: 'utf8' };
      return { ms: Number(execFileSync(process.execPath, ['--input-type=module', '--eval', program], options)) };
    };
  return interleave({ securecall: measure('securecall'), others: measure('ws', 'jose') }, plan.starts * plan.rounds);
}

export const speed = {
  service: calls('service', 128),
  object: calls('object', 128),
  serviceLone: calls('service', 1),
  objectLone: calls('object', 1),
  cold,
  // At these versions, reactive-rpc's server misreads a frame that spans two TLS records.
  nested: calls(
    'nested',
    16,
    LIBRARIES.filter((peer) => peer !== 'reactive-rpc'),
  ),
  bytes: calls('bytes', 1, FOR_BYTES),
  stream: (plan) => among(FOR_BYTES, (client) => client('stream', { mebibytes: plan.of(256) }), plan),
  connect: (plan) => among(['plain', 'ws'], (client) => client('firstCall', { count: plan.of(50) }), plan),
  import: importing,
  logins,
};
