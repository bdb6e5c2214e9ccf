// Further names for the fragments in docs/reference. See code-blocks.long.test.ts.
export {};
