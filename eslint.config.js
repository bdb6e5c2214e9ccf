import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import tseslint from 'typescript-eslint';
import structure from './.ci/lint-rules.mjs';

// Imports point down this list. Folders on one row never import each other.
const layers = [
  ['cli'],
  ['testing', 'opentelemetry', 'postgres'],
  ['api'],
  ['naming', 'policy'],
  ['client', 'server'],
  ['sessions'],
  ['streams'],
  ['calls'],
  ['contracts'],
  ['references'],
  ['exports'],
  ['access'],
  ['transport'],
  ['wire', 'credentials'],
  ['negotiation'],
  ['constraints'],
  ['support'],
];
// These also run in a browser, apart from their node/ subfolders.
const portable = layers
  .slice(4)
  .flat()
  .filter((folder) => !['server', 'credentials'].includes(folder));

const importRules = layers.flatMap((row, level) =>
  row.flatMap((folder) => {
    const above = layers.slice(0, level + 1).flatMap((names) => names.filter((name) => name !== folder));
    const upward = above.length === 0 ? [] : [`^(\\.\\./)+(${above.join('|')})/`];
    if (level > 1) upward.push('^(\\.\\./)+(index|browser)\\.js$');
    const direction = upward.map((regex) => ({ regex, message: 'Imports point down the layers in eslint.config.js.' }));
    const noNode = { regex: '^node:|^ws$|/node/', allowTypeImports: true, message: 'This file runs in browsers too.' };
    const restrict = (patterns) => ({ '@typescript-eslint/no-restricted-imports': ['error', { patterns }] });
    const files = [`src/${folder}/**`];
    const rules = [{ files, rules: restrict(direction) }];
    if (portable.includes(folder)) {
      rules.push({ files, ignores: [`src/${folder}/node/**`], rules: restrict([...direction, noNode]) });
    }
    return rules;
  }),
);

export default defineConfig(
  { ignores: ['**/dist/', '**/node_modules/'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  { files: ['**/*.{js,mjs}'], languageOptions: { globals: globals.nodeBuiltin } },
  {
    files: ['toolchains/project/*.test.js'],
    languageOptions: { globals: { ...globals.commonjs, ...globals.jest } },
    rules: { '@typescript-eslint/no-require-imports': 'off' },
  },
  {
    files: ['src/**/*.ts', 'examples/**/*.ts'],
    extends: [tseslint.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true, tsconfigRootDir: import.meta.dirname } },
  },
  { files: ['src/**'], ignores: ['src/cli/**'], rules: { 'no-console': 'error' } },
  {
    files: ['src/errors.ts'],
    rules: { 'no-restricted-imports': ['error', { patterns: [{ regex: '^(?!\\./(reasons|support/copies)\\.js$)' }] }] },
  },
  {
    files: ['src/**/*.ts'],
    plugins: { structure },
    rules: { 'structure/no-import-circle': 'error', 'structure/max-files-in-folder': ['error', 16] },
  },
  importRules,
);
