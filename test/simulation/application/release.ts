import * as securecall from 'securecall';
import { version } from '../../support/release.js';
import { defineContracts, type Contracts } from './contracts.js';
import { loadCredentials, type Credentials, type Library } from '../credentials.js';

/** One version of the library, with what it has loaded and defined. */
export interface Release {
  /** Release 0.2 has none of the later features, and is not held to their promises. */
  readonly isOld: boolean;
  readonly library: Library;
  readonly credentials: Credentials;
  readonly contracts: Contracts;
}

async function load(library: Library, isOld: boolean): Promise<Release> {
  return { isOld, library, credentials: await loadCredentials(library), contracts: defineContracts(library, isOld) };
}

export const current = await load(securecall, false);

/** A shallow clone lacks the release. Today's code then plays its part, and the long search is skipped. */
export const previous = await version('0.2').then(
  ({ library }) => load(library, true),
  () => current,
);
