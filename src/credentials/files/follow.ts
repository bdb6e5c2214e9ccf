import { readdirSync, statSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { every, systemClock } from '../../support/clock.js';

// Files are polled, since fs.watch loses a file that is replaced, and misses symlink swaps and network file systems.
const POLL_INTERVAL_MS = 1000;
const MAX_FOLDER_ENTRIES = 10_000;

interface FileFollower {
  readonly paths: readonly string[];
  readonly onChange: () => void;
  seen: string;
}

const followers = new Set<FileFollower>();
let stopPolling: (() => void) | undefined;

/**
 * Calls `onChange` within about a second of any change to these files or folders, and returns what stops the following.
 * Call this before reading the files, so that no change falls in between. The process is not held open.
 */
export function followFiles(paths: readonly string[], onChange: () => void): () => void {
  const absolute = paths.map((path) => resolve(path));
  const follower: FileFollower = { paths: absolute, onChange, seen: absolute.map(stateOf).join('\n') };
  followers.add(follower);
  stopPolling ??= every(systemClock, POLL_INTERVAL_MS, poll);
  return () => {
    followers.delete(follower);
    if (followers.size > 0) return;
    stopPolling?.();
    stopPolling = undefined;
  };
}

function poll(): void {
  const states = new Map<string, string>();
  for (const follower of followers) {
    for (const path of follower.paths) if (!states.has(path)) states.set(path, stateOf(path));
    const seen = follower.paths.map((path) => states.get(path)).join('\n');
    if (seen === follower.seen) continue;
    follower.seen = seen;
    follower.onChange();
  }
}

function stateOf(path: string): string {
  let entries: string[];
  try {
    if (!statSync(path).isDirectory()) return stampOf(path);
    entries = readdirSync(path).sort().slice(0, MAX_FOLDER_ENTRIES);
  } catch {
    return 'unreadable';
  }
  return entries.map((entry) => `${entry}/${stampOf(join(path, entry))}`).join('/');
}

// stat looks through symlinks, so a swapped link shows as another inode.
function stampOf(path: string): string {
  try {
    const { dev, ino, size, mtimeNs, ctimeNs } = statSync(path, { bigint: true });
    return [dev, ino, size, mtimeNs, ctimeNs].join(':');
  } catch {
    return 'unreadable';
  }
}
