import { Agent, ClientRequest, type IncomingMessage } from 'node:http';
import { json } from 'node:stream/consumers';
import { principalOf } from '../credentials.js';
import type { Ending, Receipt, Script } from '../history.js';
import { PORT, type World } from '../world.js';
import type { Caller } from './caller.js';
import type { Issuer } from './issuer.js';

export const HTTP_CALLER = 'curl';

/** A program in another language. Its users' requests share its connections, and it never sends one again. */
export function httpCaller(world: World, users: readonly string[], tokens: Issuer): Caller {
  const { network, history, random } = world;
  const agent = Object.assign(new Agent({ keepAlive: true }), {
    createConnection: ({ host }) => network.connect(host, PORT),
  });
  async function call(script: Script): Promise<void> {
    const user = random.pick(users);
    // Nothing but a failed request would tell it that an idle connection is dead.
    if (!world.faulty) for (const idle of Object.values(agent.freeSockets).flat()) idle!.destroy();
    const token = await tokens.session(user).catch(() => undefined);
    if (!token) return;
    // Release 0.2 does not know the header.
    const keyed = world.mixed ? undefined : script.keyed;
    const call = history.begin({ ...script, keyed }, { principal: principalOf(user) });
    const headers = {
      authorization: `Bearer ${token}`,
      'content-type': 'application/json',
      'securecall-timeout-ms': script.timeoutMs,
      'securecall-metadata-call': call.id,
      'securecall-metadata-request': call.id,
      ...(keyed && { 'idempotency-key': keyed.key }),
    };
    const host = random.pick(network.records.get('bank.test')!);
    const request = new ClientRequest({ agent, host, method: 'POST', path: `/Bank/${script.method}`, headers });
    history.end(
      call,
      await answerTo(
        request.end(`[${keyed?.argument ?? call.id}]`),
        Math.min(script.cancelAfterMs ?? Infinity, script.timeoutMs),
      ),
    );
  }
  return {
    host: world.newHost(HTTP_CALLER),
    methods: ['pay', 'balance', 'approve', 'query', 'book', 'transfer', 'settle'],
    principals: users.map(principalOf),
    call,
    close: () => agent.destroy(),
  };
}

async function answerTo(request: ClientRequest, patienceMs: number): Promise<Ending> {
  let timer: NodeJS.Timeout | undefined;
  try {
    return await new Promise((resolve, reject) => {
      timer = setTimeout(() => reject(new Error('no answer')), patienceMs);
      request.on('error', reject).on('response', (response) => endingIn(response).then(resolve, reject));
    });
  } catch (error) {
    request.destroy();
    return { failure: { code: 'CONNECTION_LOST', outcome: 'unknown', message: (error as Error).message } };
  } finally {
    clearTimeout(timer);
  }
}

async function endingIn(response: IncomingMessage): Promise<Ending> {
  const body = (await json(response)) as Record<string, string> & { result: Receipt; error?: { fields: Ending } };
  if (response.statusCode === 200) return { receipt: body.result };
  if (response.statusCode === 422) return { ...body.error!.fields, thrown: true };
  // A proxy sends a request again after these, whatever the body says.
  const outcome = [401, 429, 503].includes(response.statusCode!) ? 'not-run' : body.outcome!;
  return { failure: { code: body.code!, reason: body.reason, outcome, message: body.detail! } };
}
