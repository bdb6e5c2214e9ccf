/** Sets an entry of a table. A table that is full first forgets its oldest entry. */
export function remember<K, V>(table: Map<K, V>, key: K, value: V, maxSize: number): void {
  if (table.size >= maxSize && !table.has(key)) table.delete(table.keys().next().value!);
  table.set(key, value);
}

/** Notes a key, and says whether it is new. A set that is full notes no more, so what is done once stays bounded. */
export function isFirstTime(seen: Set<string>, key: string, maxSize: number): boolean {
  if (seen.has(key) || seen.size >= maxSize) return false;
  seen.add(key);
  return true;
}
