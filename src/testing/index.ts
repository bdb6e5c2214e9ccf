export * from './arbitraries.js';
export * from './client-promise.js';
export * from './issuer.js';
export { mockStub } from './mock-stub.js';
export * from './pair.js';
export * from './pki.js';
export { BrokenPromiseError, type SearchOptions } from './promise.js';
export * from './run-as.js';
export * from './server-promise.js';
