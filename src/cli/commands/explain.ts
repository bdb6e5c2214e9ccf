import type { Command } from 'commander';
import { callContext, RemoteError } from '../../index.js';
import { explanation, refusalAccounts, type Account } from '../../negotiation/explanation.js';
import { plainOffer } from '../../negotiation/offer.js';
import { dormantRequirements } from '../../negotiation/requirements.js';
import type { Reference } from '../../references/reference.js';
import { suggest } from '../../support/options.js';
import { quoted, wrap } from '../../support/text.js';
import {
  addCallOptions,
  checkNothingLeft,
  lookUp,
  methodIn,
  objectIn,
  referencesOf,
  URL_HELP,
  withClient,
  type CallFlags,
} from '../client.js';
import { CREDENTIALS_HELP } from '../credentials.js';
import { Exit } from '../failure.js';
import { print, printJson } from '../output.js';
import { subcommand } from '../subcommand.js';

const HELP = `
It negotiates as "call" would, and does not call the method. An offer is one way
to make the call: an endpoint with a credential. The exit code is 4 if no offer
meets the requirements. The server's allow list may still refuse the call.
${CREDENTIALS_HELP}
Examples:
  securecall explain wss://bank.internal:1099 Bank transfer
  securecall explain //localhost/bank transfer --ca certs/ca.crt \\
    --cert certs/alice.crt --key certs/alice.key
  securecall explain //localhost/bank transfer --prefer Delegation.YES \\
    --delegate-to spiffe://dev.test/bank
`;

export function addExplain(program: Command): void {
  addCallOptions(subcommand(program, 'explain', 'show how a call would be made, or why it cannot', HELP))
    .usage('[options] <url> [service] <method>')
    .argument('<url>', URL_HELP)
    .argument('<method...>', "the method's name")
    .action(explain);
}

function explain(url: string, given: string[], options: CallFlags): Promise<void> {
  const [object, words] = objectIn(url, given);
  const method = methodIn(words);
  checkNothingLeft(words.slice(1));
  return withClient(options, async (client) => {
    const stub = await lookUp(client, object, options);
    try {
      checkMethod(await referencesOf(client, stub), method);
      const context = await callContext(stub, method);
      if (options.json) await printJson(context);
      else print(context.explain().split('\n'));
    } catch (error) {
      const account = error instanceof Error && refusalAccounts.get(error);
      if (!account) throw error;
      process.exitCode = Exit.REFUSED;
      if (options.json) await printJson(refusalJSON(account, error));
      else print([...explanation(account), '', ...wrap('Refused  ', error.message)]);
    }
  });
}

// An unknown method is refused, since it has no constraints and would seem open to everyone.
function checkMethod(references: readonly Reference[], method: string): void {
  const methods = references.flatMap((reference) => [...reference.methods.keys()]);
  if (methods.includes(method)) return;
  throw new RemoteError(
    'NO_SUCH_METHOD',
    `there is no method ${quoted(method)}; ${suggest(method, [...new Set(methods)])}`,
  );
}

function refusalJSON({ requirements, preferences, rejected }: Account, { message }: Error): object {
  return {
    requirements,
    preferences,
    dormant: dormantRequirements(requirements),
    attempts: [],
    rejected: rejected.map((rejection) => ({ ...rejection, offer: plainOffer(rejection.offer) })),
    refusal: message,
  };
}
