import { createRequire } from 'node:module';
import { Command, CommanderError } from 'commander';
import { addCall } from './commands/call.js';
import { addCerts } from './commands/certs.js';
import { addCheck } from './commands/check.js';
import { addContract } from './commands/contract.js';
import { addDescribe } from './commands/describe.js';
import { addDoctor } from './commands/doctor.js';
import { addExplain } from './commands/explain.js';
import { addList } from './commands/list.js';
import { addPolicy } from './commands/policy.js';
import { addOpenApi } from './commands/openapi.js';
import { addRegistry } from './commands/registry.js';
import { addToken } from './commands/token.js';
import { Exit, EXIT_HELP, reportFailure } from './failure.js';
import { invalidArgument } from '../support/options.js';

const COMMANDS = [
  addCerts,
  addToken,
  addRegistry,
  addList,
  addDescribe,
  addCall,
  addExplain,
  addDoctor,
  addCheck,
  addPolicy,
  addContract,
  addOpenApi,
];

const EXAMPLES = `
Examples:
  securecall certs registry alice
  export SECURECALL_CA=certs/ca.crt
  securecall registry --cert certs/registry.crt --key certs/registry.key &
  securecall doctor //localhost --cert certs/alice.crt --key certs/alice.key
  securecall call --help
`;

/** Runs one command line, and sets the process's exit code. */
export async function run(args: readonly string[]): Promise<void> {
  const { version } = createRequire(import.meta.url)('../../package.json') as { version: string };
  const program = new Command('securecall')
    .description('Call, inspect and troubleshoot securecall servers.')
    .version(version)
    .exitOverride()
    .configureHelp({ subcommandTerm: (command) => command.name() })
    .configureOutput({ outputError: () => undefined })
    .addHelpText('after', EXAMPLES + EXIT_HELP);
  for (const add of COMMANDS) add(program);
  try {
    await program.parseAsync(args, { from: 'user' });
  } catch (error) {
    const json = args.includes('--json');
    if (!(error instanceof CommanderError)) process.exitCode = reportFailure(error, json);
    else if (error.code === 'commander.help' && error.exitCode !== 0) process.exitCode = Exit.USAGE;
    else if (error.exitCode !== 0) process.exitCode = reportFailure(usageError(error), json);
  }
}

function usageError({ message }: CommanderError): Error {
  // What follows the name of an unknown option, as in --token=…, may be a secret.
  const problem = message
    .replace(/^error: /, '')
    .replace(/^(unknown option '(?:--[\w-]*|-\w))[^]*?'(?=\n\(Did|$)/, "$1'");
  return invalidArgument(`${problem.replace('\n', ' ').replace(/\.$/, '')}; see --help`);
}
