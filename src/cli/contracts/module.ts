import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { messageOf } from '../../errors.js';
import { Contract } from '../../exports/contract.js';
import { invalidArgument, isRecord } from '../../support/options.js';
import { quoted } from '../../support/text.js';

let hasRunModule = false;

/** A module may have opened a pool or started a timer, which would keep the finished command alive. */
export async function exitDespiteModules(): Promise<void> {
  if (!hasRunModule) return;
  for (const stream of [process.stdout, process.stderr]) await new Promise((flushed) => stream.write('', flushed));
  process.exit();
}

/** Runs a module, and gives the contracts that it exports. */
export async function contractsIn(path: string): Promise<Contract[]> {
  let exported: Record<string, unknown>;
  hasRunModule = true;
  // What the module prints, such as dotenv's banner, must not end up in the document that the command prints.
  const write = process.stdout.write.bind(process.stdout);
  process.stdout.write = process.stderr.write.bind(process.stderr);
  try {
    exported = (await import(pathToFileURL(resolve(path)).href)) as Record<string, unknown>;
  } catch (error) {
    const remedy = /\.[cm]?ts$/.test(path) ? '; compile it first, or set NODE_OPTIONS="--import tsx"' : '';
    throw invalidArgument(`cannot load ${quoted(path)}: ${messageOf(error)}${remedy}`);
  } finally {
    process.stdout.write = write;
  }
  // What a CommonJS module exports is in `default`.
  const values = [exported, exported.default].flatMap((each) => (isRecord(each) ? Object.values(each) : []));
  const contracts = [...new Set(values.filter((value) => value instanceof Contract))];
  if (contracts.length === 0) throw invalidArgument(`${quoted(path)} exports nothing that defineContract(…) made`);
  const twin = contracts.find(({ name }, index) => contracts.findIndex((other) => other.name === name) < index);
  if (twin) throw invalidArgument(`${quoted(path)} exports two contracts named ${quoted(twin.name)}`);
  return contracts;
}
