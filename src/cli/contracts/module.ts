import { resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { messageOf } from '../../errors.js';
import { Contract } from '../../exports/contract.js';
import { invalidArgument, isRecord } from '../../support/options.js';
import { quoted } from '../../support/text.js';

/** Runs a module, and gives the contracts that it exports. */
export async function contractsIn(path: string): Promise<Contract[]> {
  let exported: Record<string, unknown>;
  try {
    exported = (await import(pathToFileURL(resolve(path)).href)) as Record<string, unknown>;
  } catch (error) {
    const remedy = /\.[cm]?ts$/.test(path) ? '; compile it first, or set NODE_OPTIONS="--import tsx"' : '';
    throw invalidArgument(`cannot load ${quoted(path)}: ${messageOf(error)}${remedy}`);
  }
  // What a CommonJS module exports is in `default`.
  const values = [exported, exported.default].flatMap((each) => (isRecord(each) ? Object.values(each) : []));
  const contracts = [...new Set(values.filter((value) => value instanceof Contract))];
  if (contracts.length === 0) throw invalidArgument(`${quoted(path)} exports nothing that defineContract(…) made`);
  const twin = contracts.find(({ name }, index) => contracts.findIndex((other) => other.name === name) < index);
  if (twin) throw invalidArgument(`${quoted(path)} exports two contracts named ${quoted(twin.name)}`);
  return contracts;
}
