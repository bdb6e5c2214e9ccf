import { scheduler } from 'node:timers/promises';
import { type Element, elementsIn, fieldsOf, isTime, Tag } from '../x509/elements.js';
import { serialOf } from '../x509/extensions.js';

/** What an entry says of its certificate. Only a delta CRL can say `released`, which ends a hold. */
export type Status = 'revoked' | 'held' | 'released';

/** The status of each listed certificate, by serial number. */
export type CrlEntries = ReadonlyMap<string, Status>;

const SLICE_MS = 5;
const MAX_EXTENSIONS = 32;
// These are the DER bytes of the reason code's identifier, and of its values certificateHold and removeFromCRL.
const [REASON_CODE, HOLD, RELEASE] = ['0603551d15', '0a0106', '0a0108'];

/**
 * Reads the entries of a CRL in slices, between which calls go on. Gives nothing if an entry has a critical extension.
 */
export async function readEntries(list: Element | undefined, isDelta: boolean): Promise<CrlEntries | undefined> {
  const entries = new Map<string, Status>();
  let sliceEnd = performance.now() + SLICE_MS;
  for (const entry of list ? elementsIn(list.content) : []) {
    const [number, date, extensions] = fieldsOf(entry, 3);
    if (number?.tag !== Tag.INTEGER || !isTime(date)) throw new Error('not an entry');
    const status = extensions ? statusOf(extensions, isDelta) : 'revoked';
    if (!status) return undefined;
    // Of two entries for one certificate, the graver entry counts.
    const serial = serialOf(number.content);
    if (status === 'revoked' || (entries.get(serial) ?? 'released') === 'released') entries.set(serial, status);
    if (performance.now() < sliceEnd) continue;
    await scheduler.yield();
    sliceEnd = performance.now() + SLICE_MS;
  }
  return entries;
}

// The extensions are compared as bytes, since decoding them for every entry takes ten times as long as all the rest.
function statusOf(list: Element, isDelta: boolean): Status | undefined {
  const extensions = fieldsOf(list, MAX_EXTENSIONS).map((extension) => fieldsOf(extension, 3));
  if (extensions.some((fields) => fields.length > 2 && fields[1]!.content.some((byte) => byte !== 0))) return undefined;
  const reason = extensions
    .find(([id]) => id?.bytes.toString('hex') === REASON_CODE)
    ?.at(-1)
    ?.content.toString('hex');
  if (reason === HOLD) return 'held';
  return reason === RELEASE && isDelta ? 'released' : 'revoked';
}
