// Compiles blocks of code by the convention at the top of code-blocks.long.test.ts.
import { posix } from 'node:path';
import ts from 'typescript';
import { root, type Block } from './markdown.js';

// Nothing is written here: the files below it exist only for the compiler.
const folder = `${root}/test/docs/in-memory`;
const NAME_FILES = [`${root}/test/docs/names.d.ts`, `${root}/test/docs/reference-names.d.ts`];

const config = ts.getParsedCommandLineOfConfigFile(`${root}/tsconfig.build.json`, undefined, {
  ...ts.sys,
  onUnRecoverableConfigFileDiagnostic: ({ messageText }) => {
    throw new Error(ts.flattenDiagnosticMessageText(messageText, '\n'));
  },
})!;
const entryPoints = new Map(
  Object.entries(config.options.paths!).map(([name, [path]]) => [
    name,
    posix.join(folder, path!.replace('src/', 'dist/').replace(/\.ts$/, '.d.ts')),
  ]),
);

const options: ts.CompilerOptions = {
  strict: true,
  // Otherwise a stray `allow: [...]` would pass as a labelled statement.
  allowUnusedLabels: false,
  checkJs: true,
  noEmit: true,
  target: ts.ScriptTarget.ES2023,
  module: ts.ModuleKind.NodeNext,
  // Without the DOM, whose globals would stand in for an undeclared `name`, `event` or `origin`.
  lib: ['lib.es2024.d.ts', 'lib.esnext.disposable.d.ts'],
  types: ['node'],
  typeRoots: [`${root}/node_modules/@types`],
  paths: Object.fromEntries([...entryPoints].map(([name, path]) => [name, [path]])),
};

/** The declarations that the package ships, which lack its internal members. */
function emitDeclarations() {
  const files = new Map<string, string>();
  const only = { outDir: `${folder}/dist`, emitDeclarationOnly: true, noCheck: true };
  ts.createProgram(config.fileNames, { ...config.options, ...only }).emit(undefined, (name, text) =>
    files.set(name, text),
  );
  return files;
}

const inMemory = emitDeclarations();
const parsed = new Map<string, ts.SourceFile | undefined>();

function createProgram(rootNames: string[], blockFiles = new Map<string, string>()) {
  const host = ts.createCompilerHost(options);
  const { getSourceFile } = host;
  host.directoryExists = (name) => name.startsWith(folder) || ts.sys.directoryExists(name);
  host.fileExists = (name) => blockFiles.has(name) || inMemory.has(name) || ts.sys.fileExists(name);
  host.readFile = (name) => blockFiles.get(name) ?? inMemory.get(name) ?? ts.sys.readFile(name);
  host.getSourceFile = (name, target) => {
    if (blockFiles.has(name)) return getSourceFile(name, target);
    return parsed.get(name) ?? parsed.set(name, getSourceFile(name, target)).get(name);
  };
  return ts.createProgram(rootNames, options, host);
}

const namesProgram = createProgram([...entryPoints.values(), ...NAME_FILES]);

function exportsOf(path: string) {
  const checker = namesProgram.getTypeChecker();
  return checker.getExportsOfModule(checker.getSymbolAtLocation(namesProgram.getSourceFile(path)!)!);
}

/** For each name that a fragment may use on any page, the module that has it. A later one wins. */
const commonNames = new Map(
  [...[...entryPoints].reverse(), ...NAME_FILES.map((path) => [path.replace(/\.d\.ts$/, '.js'), path])].flatMap(
    ([module, path]) => exportsOf(path!).map(({ name }) => [name, module!] as const),
  ),
);

function descendants(node: ts.Node): ts.Node[] {
  const found = [node];
  ts.forEachChild(node, (child) => void found.push(...descendants(child)));
  return found;
}

function namesDeclaredBy(node: ts.Node): string[] {
  if (ts.isIdentifier(node)) return [node.text];
  if (ts.isVariableStatement(node)) return node.declarationList.declarations.flatMap(namesDeclaredBy);
  if (ts.isObjectBindingPattern(node) || ts.isArrayBindingPattern(node)) return node.elements.flatMap(namesDeclaredBy);
  if (ts.isImportDeclaration(node)) {
    const { name, namedBindings } = node.importClause ?? {};
    return [name, namedBindings].flatMap((part) => (part ? namesDeclaredBy(part) : []));
  }
  if (ts.isNamedImports(node)) return node.elements.flatMap(namesDeclaredBy);
  const { name } = node as ts.NamedDeclaration;
  return name ? namesDeclaredBy(name) : [];
}

function namesUsedBy(source: ts.SourceFile) {
  const isUse = (node) => node.parent.name !== node || ts.isShorthandPropertyAssignment(node.parent);
  const identifiers = descendants(source).filter(ts.isIdentifier);
  return new Set(identifiers.filter(isUse).map((node) => node.text));
}

/** The files of one page's blocks. What a block borrows and lends is appended, so that its lines keep their numbers. */
function filesOf(blocks: Block[]) {
  const files = new Map<string, string>();
  const paths = new Map<Block, string>();
  const earlierNames = new Map<string, string>();
  const earlierFiles = new Map<string, string>();
  const asImported = (path: string) => path.replace(/\.mts$/, '.mjs');
  for (const block of blocks) {
    const own = `${folder}/${block.page}/${block.line}`;
    const path = `${own}/${block.file ?? `block.m${block.language}`}`;
    const source = ts.createSourceFile(path, block.code, ts.ScriptTarget.Latest, true);
    const declared = new Set(source.statements.flatMap(namesDeclaredBy));
    const borrowed = block.file ? [] : [...namesUsedBy(source)].filter((name) => !declared.has(name));
    const imports = borrowed.flatMap((name) => {
      if (earlierNames.has(name)) return `import { lent$${name} as ${name} } from '${earlierNames.get(name)}';`;
      return commonNames.has(name) ? `import { ${name} } from '${commonNames.get(name)}';` : [];
    });
    const lent = [...declared].map((name) => `${name} as lent$${name}`);
    for (const [name, latest] of earlierFiles) files.set(`${own}/${name}`, `export * from '${latest}';`);
    files.set(path, `${block.code}\n${imports.join('')}export { ${lent.join()} };`);
    paths.set(block, path);
    for (const name of declared) earlierNames.set(name, asImported(path));
    if (block.file) earlierFiles.set(block.file, asImported(path));
  }
  return { files, paths };
}

function faultsIn(program: ts.Program, path: string, page: string, firstLine: number) {
  const source = program.getSourceFile(path)!;
  const at = (position = 0) => `${page}:${firstLine + source.getLineAndCharacterOfPosition(position).line}`;
  const diagnostics = [...program.getSyntacticDiagnostics(source), ...program.getSemanticDiagnostics(source)];
  const unchecked = [
    ...descendants(source).flatMap((node) => (node.kind === ts.SyntaxKind.AnyKeyword ? node.pos : [])),
    ...[...source.text.matchAll(/@ts-(ignore|nocheck|expect-error)|\{any\}/g)].map(({ index }) => index),
  ];
  return [
    ...diagnostics.map(
      ({ start, messageText }) => `${at(start)}: ${ts.flattenDiagnosticMessageText(messageText, ' ')}`,
    ),
    ...unchecked.map((position) => `${at(position)}: this turns the compiler's checks off`),
  ];
}

/** What is wrong with the TypeScript and JavaScript blocks of one page, each fault with its line in the page. */
export function compileBlocks(blocks: Block[]): string[] {
  const { files, paths } = filesOf(blocks);
  const program = createProgram([...paths.values()], files);
  return [...paths].flatMap(([{ page, line }, path]) => faultsIn(program, path, page, line + 1));
}

/** What is wrong with the files that declare names for fragments. */
export function checkNameFiles(): string[] {
  const checker = namesProgram.getTypeChecker();
  const isAny = (symbol: ts.Symbol) =>
    symbol.flags & (ts.SymbolFlags.Value | ts.SymbolFlags.Alias) &&
    checker.getTypeOfSymbol(symbol) === checker.getAnyType();
  return NAME_FILES.flatMap((path) => [
    ...faultsIn(namesProgram, path, posix.relative(root, path), 1),
    ...exportsOf(path).flatMap((symbol) => (isAny(symbol) ? `${symbol.name} is of type any` : [])),
  ]);
}
