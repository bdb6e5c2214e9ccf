import type { Command } from 'commander';
import { messageOf } from '../../errors.js';
import { refOf, withOptions } from '../../index.js';
import { isRoundedByParsing } from '../../wire/node/exact-number.js';
import { isStream } from '../../wire/values/is-stream.js';
import { invalidArgument } from '../../support/options.js';
import { addCallOptions, lookUp, methodIn, objectIn, URL_HELP, withClient, type CallFlags } from '../client.js';
import { CREDENTIALS_HELP } from '../credentials.js';
import { parseJson, parseJsonFile, readText } from '../files.js';
import { printJson } from '../output.js';
import { subcommand } from '../subcommand.js';
import { fromNotation, toNotation } from '../values.js';

const HELP = `
Each argument is JSON, or @FILE for JSON in a file, or @- for standard input.
A stream is printed one item a line. In arguments and results, values that JSON
lacks are written like this:
  {"$bigint":"10"}     {"$bytes":"aGk="}    {"$date":"2030-01-31T12:00:00Z"}
  {"$map":[["k",1]]}   {"$set":[1,2]}       {"$stream":[1,2]}
  {"$number":"NaN"}    {"$undefined":true}  {"$object":{"$literal":1}}
  {"$url":"https://example.com/"}  {"$binary":["Int16Array","AQACAA=="]}
${CREDENTIALS_HELP}
Examples:
  securecall call wss://bank.internal:1099 Bank balance '"alice"'
  securecall call //localhost/bank rates --ca certs/ca.crt
  securecall call //localhost/bank transfer '"bob"' '{"$bigint":"10"}' \\
    --cert certs/alice.crt --key certs/alice.key
  securecall call //localhost/bank import @ledger.json --token-file alice.jwt
`;

const STRING_OR_NUMBER = /"[^"\\]*(?:\\.[^"\\]*)*"|[\d.eE+-]+/g;

export function addCall(program: Command): void {
  addCallOptions(subcommand(program, 'call', 'call a method, and print its result as JSON', HELP))
    .optionsGroup('Call:')
    .option('--idempotency-key <key>', 'run a `once` method at most once for this key, and print its first answer')
    .usage('[options] <url> [service] <method> [json...]')
    .argument('<url>', URL_HELP)
    .argument('<method>', "the method's name")
    .argument('[json...]', 'its arguments')
    .action(call);
}

async function call(
  url: string,
  second: string,
  others: string[],
  options: CallFlags & { idempotencyKey?: string },
): Promise<void> {
  const { idempotencyKey } = options;
  const [object, words] = objectIn(url, [second, ...others]);
  const [method, texts] = [methodIn(words), words.slice(1)];
  const args: unknown[] = [];
  for (const [index, text] of texts.entries()) args.push(await argumentFrom(text, `argument ${index + 1}`));
  await withClient(options, async (client) => {
    const stub = await lookUp(client, object, options);
    const keyed = idempotencyKey === undefined ? stub : withOptions(stub, { idempotencyKey });
    const result = await refOf(keyed).invoke(method, args);
    if (isStream(result)) for await (const item of result) await printJson(await toNotation(item));
    else if (result !== undefined || options.json) await printJson(await toNotation(result), options.json ? 0 : 2);
  });
}

async function argumentFrom(given: string, what: string): Promise<unknown> {
  // Node has already put this character in the place of bytes that are not UTF-8.
  if (given.includes('\uFFFD')) {
    throw invalidArgument(`${what} is not UTF-8; set the terminal to UTF-8, or write its letters as \\u escapes`);
  }
  const text = given.startsWith('@') ? await readText(given.slice(1), what) : given;
  const json = given.startsWith('@')
    ? parseJsonFile(text, what, 'a string needs double quotes, and JSON has no comments or trailing commas')
    : parseJson(text, `${what} is not JSON; a string needs quotes that the shell leaves on, as in '"alice"'`);
  // JSON.parse would silently round a number that has too many digits.
  for (const [literal] of text.matchAll(STRING_OR_NUMBER)) {
    if (!isRoundedByParsing(literal)) continue;
    throw invalidArgument(`${what} has more digits than a number holds; write {"$bigint":"…"}`);
  }
  try {
    return fromNotation(json);
  } catch (error) {
    throw invalidArgument(`${what}: ${messageOf(error)}`);
  }
}
