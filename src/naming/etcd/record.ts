import { RemoteError } from '../../errors.js';
import { jsonObjectIn } from '../../support/node/json-object.js';
import { isStringList } from '../../support/options.js';
import { quoted } from '../../support/text.js';
import type { NameBinding, NameOwner } from '../store/store.js';

/** Raise this version whenever a release that knows only the earlier format would do harm by acting on a record. */
const FORMAT_VERSION = 1;

export interface KeyRange {
  key: Buffer;
  range_end: Buffer;
}

/** The layout: `<prefix>names/<percent-encoded name>/<binding id>` and `<prefix>receipts/<id>`. */
export class Keys {
  readonly #prefix: string;
  readonly #names: string;
  readonly allNames: KeyRange;

  constructor(prefix: string) {
    this.#prefix = prefix;
    this.#names = `${prefix}names/`;
    this.allNames = below(`${prefix}names`);
  }

  ofName(name: string): KeyRange {
    return below(this.#names + encodeURIComponent(name));
  }

  ofBinding(name: string, id: string): Buffer {
    return Buffer.from(`${this.#names}${encodeURIComponent(name)}/${id}`);
  }

  ofReceipt(id: string): Buffer {
    return Buffer.from(`${this.#prefix}receipts/${id}`);
  }

  /** Gives `undefined` for a key that no registry wrote. */
  parse(key: Buffer): { name: string; id: string } | undefined {
    const [, encoded, id] = /^([^/]+)\/([^/]+)$/.exec(key.toString().slice(this.#names.length)) ?? [];
    if (encoded === undefined || id === undefined) return undefined;
    try {
      const name = decodeURIComponent(encoded);
      return encodeURIComponent(name) === encoded ? { name, id } : undefined;
    } catch {
      return undefined;
    }
  }
}

// "0" is the character after "/".
function below(path: string): KeyRange {
  return { key: Buffer.from(`${path}/`), range_end: Buffer.from(`${path}0`) };
}

export function encodeRecord({ ref, owner, replica, leaseMs }: NameBinding): Buffer {
  return Buffer.from(JSON.stringify({ version: FORMAT_VERSION, ref, owner, replica, leaseMs }));
}

/** Throws for a record that this release cannot read, so that no change is ever decided on a guess. */
export function decodeRecord(name: string, id: string, value: Buffer): NameBinding {
  const { version, ref, owner, replica, leaseMs } = jsonObjectIn(value) ?? {};
  if (typeof version === 'number' && version > FORMAT_VERSION) {
    const message = `${quoted(name)} is stored in format ${version}, by a later release; upgrade this registry`;
    throw new RemoteError('UNSUPPORTED_OPERATION', message, { reason: 'record-version' });
  }
  const hasOwner = owner === null || isStringList(owner);
  const hasLease = leaseMs === null || typeof leaseMs === 'number';
  if (version === FORMAT_VERSION && ref !== undefined && hasOwner && hasLease && typeof replica === 'boolean') {
    return { id, ref, owner, replica, leaseMs };
  }
  const message = `The stored record of ${quoted(name)} is damaged; an operator must delete its key`;
  throw new RemoteError('INTERNAL', message, { reason: 'record-damaged' });
}

/** The owner whom a record counts against. A record that cannot be read counts against no caller. */
export function ownerIn(value: Buffer): NameOwner {
  const { owner } = jsonObjectIn(value) ?? {};
  return isStringList(owner) ? owner : null;
}
