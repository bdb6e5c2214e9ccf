import type { NameOwner } from '../store/store.js';
import { ownerKey } from './rules.js';

/** How many bindings each remote owner has. A binding that is both under way and stored counts once. */
export class OwnerCounts {
  readonly #owners = new Map<string, { key: string; bindings: Map<string, number> }>();

  of(owner: NameOwner): number {
    return this.#owners.get(ownerKey(owner))?.bindings.size ?? 0;
  }

  /** Returns what takes the binding off again. */
  add(owner: NameOwner, name: string, id: string): () => void {
    if (owner === null) return ignore;
    const account = this.#accountOf(ownerKey(owner));
    const binding = `${id}/${name}`;
    account.bindings.set(binding, (account.bindings.get(binding) ?? 0) + 1);
    return () => {
      const left = account.bindings.get(binding)! - 1;
      if (left > 0) account.bindings.set(binding, left);
      else account.bindings.delete(binding);
      if (account.bindings.size === 0) this.#owners.delete(account.key);
    };
  }

  #accountOf(key: string) {
    const account = this.#owners.get(key) ?? { key, bindings: new Map<string, number>() };
    this.#owners.set(key, account);
    return account;
  }
}

function ignore(): void {}
