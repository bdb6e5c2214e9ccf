// One way to call a service over each carrier, for the promises that hold on both.
import { describe } from 'vitest';
import { httpCaller, serveHttp } from '../server/http/caller.js';
import { startClient } from './world.js';

/** Each gives `call(method, ...args)`, which resolves to `{ result }` or `{ items }`, with `error` if the call failed. */
const CALLERS = {
  async WebSocket(server, ref, name, metadata) {
    const stub = (await startClient(name, { metadata })).stub(ref);
    return async (method, ...args) => {
      let items;
      try {
        const result = await stub[method](...args);
        if (!result?.[Symbol.asyncIterator]) return { result };
        items = [];
        for await (const item of result) items.push(item);
        return { items };
      } catch (error) {
        return { items, error: { outcome: error.outcome, reason: error.reason, message: error.message } };
      }
    };
  },

  async HTTP(server, _, name, metadata = {}) {
    const headers = Object.fromEntries(
      Object.entries(metadata).map(([key, text]) => [`securecall-metadata-${key}`, text]),
    );
    const post = await httpCaller(server, name, headers);
    const errorOf = ({ outcome, reason, detail, error }) => ({ outcome, reason, message: error?.message ?? detail });
    return async (method, ...args) => {
      const { status, lines, body } = await post(`S/${method}`, args);
      if (status !== 200) return { error: errorOf(body) };
      const { done, problem } = lines.at(-1);
      if (!done && !problem) return { result: body.result };
      return { items: lines.slice(0, -1).map(({ item }) => item), ...(problem && { error: errorOf(problem) }) };
    };
  },
};

/** `serve(impl, exported, options)` gives the server, alice's `call`, and `callerNamed(name, metadata)` for others. */
export function describeEachCarrier(title, suite) {
  describe.each(Object.keys(CALLERS))(`${title} over %s`, (carrier) =>
    suite(async (impl, exported = {}, options = {}) => {
      const { server, ref, audited } = await serveHttp(impl, exported, options);
      const callerNamed = (name, metadata = undefined) => CALLERS[carrier](server, ref, name, metadata);
      return { server, audited, callerNamed, call: await callerNamed('alice') };
    }),
  );
}
