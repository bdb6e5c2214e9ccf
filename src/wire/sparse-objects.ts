// This file builds objects whose whole-number keys have gaps, which V8 takes quadratic time to fill key by key.

export const MAX_GAP = 1024;

/** JSON.parse sees all the keys before it stores any, so it moves none. It also keeps `__proto__` as data. */
export function recordOf(entries: readonly (readonly [string, unknown])[]): Record<string, unknown> {
  const blanks = entries.map(([key]) => `${JSON.stringify(key)}:null`);
  const record = JSON.parse(`{${blanks.join()}}`) as Record<string, unknown>;
  for (const [key, value] of entries) record[key] = value;
  return record;
}

/** Turns each Map in data that was decoded with Maps into an object. */
export function withoutMaps(data: unknown): unknown {
  if (typeof data !== 'object' || data === null || data instanceof Uint8Array) return data;
  if (Array.isArray(data)) return data.map(withoutMaps);
  const entries = data instanceof Map ? [...(data as Map<string, unknown>)] : Object.entries(data);
  return recordOf(entries.map(([key, value]) => [key, withoutMaps(value)]));
}
