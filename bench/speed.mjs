// The work on which peers are compared.
import { withPairs } from './pair.mjs';
import { interleave, restarting } from './rounds.mjs';

const PEERS = ['securecall', 'birpc', 'capnweb', 'trpc', 'grpc', 'skeleton', 'ws', 'loaded', 'tls'];

const among = (peers, operation, measure, { starts, rounds, warmUps, peers: chosen }) =>
  restarting(starts, () =>
    withPairs(
      peers.filter((peer) => chosen?.includes(peer) ?? true),
      (...pairs) => {
        const able = pairs.filter(({ operations }) => operations.includes(operation));
        const contenders = Object.fromEntries(able.map(({ peer, client }) => [peer, () => measure(client)]));
        return interleave(contenders, rounds / starts, warmUps);
      },
    ),
  );

const echo = (payload, inFlight) => (plan) =>
  among(PEERS, payload, (client) => client('echo', { payload, inFlight, ms: plan.ms }), plan);

const logins = (inFlight) => (plan) =>
  withPairs(['logins'], ({ client, operations }) => {
    const measure = (operation) => () => client('echo', { payload: 'text', operation, inFlight, ms: plan.ms });
    return interleave(Object.fromEntries(operations.map((name) => [name, measure(name)])), plan.rounds, plan.warmUps);
  });

export const speed = {
  busy: echo('text', 128),
  lone: echo('text', 1),
  nested: echo('nested', 16),
  nestedLone: echo('nested', 1),
  bytes: echo('bytes', 1),
  stream: (plan) => among(PEERS, 'stream', (client) => client('stream', { mebibytes: plan.of(256) }), plan),
  connect: (plan) =>
    among(['securecall', 'ws'], 'text', (client) => client('firstCall', { count: plan.of(100) }), plan),
  logins: logins(128),
  loginsLone: logins(1),
};
