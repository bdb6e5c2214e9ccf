export type { NamePage } from './protocol.js';
export type { Publication, PublishOptions } from './publication.js';
export { NodeNameRegistry } from './registrar/node-name-registry.js';
export { Node, type NameChange, type NodeNameListener } from './registrar/node.js';
export type { NodeNameRegistrar } from './registrar/registrar.js';
export { UniqueNodeNamePolicy } from './registrar/unique-policy.js';
export { createRegistry, type Registry, type RegistryOptions } from './registry.js';
export type { NameBinding, NameEntry, NameOwner, NameStore, NameStoreChange, NameStoreWatcher } from './store/store.js';
