import { shared } from '../support/copies.js';
import type { ExportedObject } from './exported-object.js';

/** What a server in this process tells of its objects. */
export interface LocalServer {
  /** The server's principals at each endpoint. A list is empty where the server does not know them. */
  names(): (readonly string[])[];
  find(objectId: string): ExportedObject | undefined;
  /** Runs `task` when the object is unexported or its server begins to close. Returns what removes the task. */
  onExportEnd(objectId: string, task: () => Promise<void>): (() => void) | undefined;
}

/** The open servers of this process, by id, so that a reference finds its object however it got here. */
export const localServers = shared('servers', () => new Map<string, LocalServer>());
