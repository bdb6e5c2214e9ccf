/** Importing `node:http` reads all its exports, which from Node 22 on loads all of `fetch`: megabytes of heap. */
export const nodeHttp = process.getBuiltinModule('node:http');
