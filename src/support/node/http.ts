/**
 * `node:http` is not imported, since an import reads all its exports. From Node 22 on that loads `fetch`, which takes
 * megabytes of heap.
 */
export const nodeHttp = process.getBuiltinModule('node:http');
