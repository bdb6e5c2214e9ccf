// This file reads a YAML or JSON text into a tree of plain values that know their lines.
import { isAlias, isMap, isScalar, isSeq, LineCounter, type ParsedNode } from 'yaml';
import { messageOf, RemoteError } from '../errors.js';
import type { Reason } from '../reasons.js';
import { printable, quoted } from '../support/text.js';
import { problemWithBareWord, withoutJsonComments } from './comments.js';
import { MAX_DEPTH, readSyntax } from './syntax.js';

// This bounds the characters once every alias is spelt out, since a few lines of aliases can stand for gigabytes.
const MAX_EXPANDED_SIZE = 2 * 1024 * 1024;

/** A value in a policy file. */
export interface Item {
  /** The place as `file:line`. The value of a key has the key's line. */
  readonly source: string;
  readonly value: Map<string, Item> | Item[] | string | number | boolean | null;
}

export function policyError(
  source: string,
  problem: string,
  reason: Reason = 'policy-invalid',
  cause?: unknown,
): RemoteError {
  return new RemoteError('INVALID_ARGUMENT', `${printable(source)}: ${problem}`, { reason, cause });
}

/** Runs `read`, and puts the item's place in front of any error. */
export function at<T>(item: Item, read: () => T): T {
  try {
    return read();
  } catch (error) {
    throw policyError(item.source, messageOf(error));
  }
}

/** The item as `JSON.parse` would give it. */
export function plain({ value }: Item): unknown {
  if (value instanceof Map) return Object.fromEntries([...value].map(([key, item]) => [key, plain(item)]));
  return Array.isArray(value) ? value.map(plain) : value;
}

export function readDocument(text: string, file: string): Item {
  const lineCounter = new LineCounter();
  const sourceAt = (offset: number): string => `${file}:${lineCounter.linePos(offset).line || 1}`;
  const bare = withoutJsonComments(text.replace(/\r\n?/g, '\n'));
  const contents = readSyntax(bare, lineCounter, (offset, problem, reason) =>
    policyError(sourceAt(offset), problem, reason),
  );
  return new TreeBuilder(bare, sourceAt).build(contents, sourceAt(0), 0);
}

class TreeBuilder {
  readonly #text: string;
  readonly #sourceAt: (offset: number) => string;
  readonly #anchors = new Map<string, { value: Item['value']; size: number; height: number }>();
  #size = 0;
  #deepest = 0;

  constructor(text: string, sourceAt: (offset: number) => string) {
    this.#text = text;
    this.#sourceAt = sourceAt;
  }

  build(node: ParsedNode | null, source: string, depth: number): Item {
    if (isAlias(node)) {
      // An anchor is known only once its value is complete, so no anchor can contain itself.
      const anchor = this.#anchors.get(node.source);
      if (!anchor) throw policyError(source, `no anchor ${quoted(node.source)} comes before this alias`);
      this.#count(anchor.size, depth + anchor.height, source);
      return { source, value: anchor.value };
    }
    const [sizeBefore, deepestBefore] = [this.#size, this.#deepest];
    this.#deepest = depth;
    this.#count(1, depth, source);
    const value = this.#valueOf(node, source, depth);
    const extent = { size: this.#size - sizeBefore, height: this.#deepest - depth };
    if (node?.anchor) this.#anchors.set(node.anchor, { value, ...extent });
    this.#deepest = Math.max(this.#deepest, deepestBefore);
    return { source, value };
  }

  #valueOf(node: ParsedNode | null, source: string, depth: number): Item['value'] {
    if (isSeq(node)) return node.items.map((item) => this.build(item, this.#sourceAt(item.range[0]), depth + 1));
    if (isMap(node)) {
      const entries = new Map<string, Item>();
      for (const { key, value } of node.items) {
        const place = this.#sourceAt(key.range[0]);
        this.#checkSpelling(key, true);
        const name = this.build(key, place, depth + 1).value as string;
        if (name === '<<') throw policyError(place, 'merge keys (<<) are not supported; use an alias as a whole value');
        const first = entries.get(name);
        if (first) throw policyError(place, `duplicate key ${quoted(name)}; join it with ${printable(first.source)}`);
        entries.set(name, this.build(value, place, depth + 1));
      }
      return entries;
    }
    this.#checkSpelling(node, false);
    const value = (isScalar(node) ? node.value : null) as Item['value'];
    if (typeof value !== 'string') return value;
    if (value.includes('\uFFFD')) throw policyError(source, 'this is not UTF-8 or UTF-16; save the file as UTF-8');
    this.#count(value.length, depth, source);
    return value;
  }

  #checkSpelling(node: ParsedNode | null, isKey: boolean): void {
    if (!isScalar(node) || node.type !== 'PLAIN') return;
    const [start, end] = node.range;
    const problem = problemWithBareWord(this.#text.slice(start, end), isKey);
    if (problem) throw policyError(this.#sourceAt(start), problem);
  }

  #count(size: number, depth: number, source: string): void {
    this.#size += size;
    this.#deepest = Math.max(this.#deepest, depth);
    if (depth > MAX_DEPTH) throw policyError(source, `values nest more than ${MAX_DEPTH} deep`);
    if (this.#size <= MAX_EXPANDED_SIZE) return;
    throw policyError(source, 'aliases expand the policy past 2 MiB; use fewer', 'policy-too-large');
  }
}
