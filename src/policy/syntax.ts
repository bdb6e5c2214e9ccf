// This file runs the stages of the yaml package one by one, to stop early. Left alone, the package collects every error
// of a garbage file, which takes many seconds, and nests until the process aborts.
import { Composer, Lexer, Parser, type CST, type LineCounter, type ParsedNode } from 'yaml';
import type { Reason } from '../reasons.js';
import { printable } from '../support/text.js';

export const MAX_DEPTH = 32;
// A token is a word, a mark or a run of spaces. A list of principals has about six tokens to a line.
const MAX_TOKENS = 200_000;
// Beside its collections, the parser's stack holds the document and the value being read.
const MAX_STACK = MAX_DEPTH + 3;
// An editor may show what follows one of these characters on a line of its own, as if it were a rule.
const HIDDEN_LINE = /[\v\f\u0085\u2028\u2029] *\S/;

/** Makes the error for a problem at an offset in the text. */
export type Complaint = (offset: number, problem: string, reason?: Reason) => Error;

/** The one document in a text. Throws at its first fault. */
export function readSyntax(text: string, lineCounter: LineCounter, complaint: Complaint): ParsedNode | null {
  let first: Error | undefined;
  const refuse = (offset: number, problem: string): never => {
    throw (first ??= complaint(offset, `not a whole YAML or JSON policy: ${printable(problem, 200)}`));
  };
  const tokens: CST.Token[] = [];
  let documents = 0;
  for (const token of tokensOf(text, lineCounter, complaint)) {
    // The error leaves out the token's text, since the file may be a key that was named by mistake.
    if (token.type === 'error') refuse(token.offset, token.message);
    if (token.type === 'document') documents++;
    if (documents > 1) refuse(token.offset, 'it holds several documents');
    tokens.push(token);
  }
  const composer = new Composer({
    schema: 'core',
    merge: false,
    resolveKnownTags: false,
    stringKeys: true,
    // The caller checks for duplicate keys, since the package's own check takes quadratic time.
    uniqueKeys: false,
  });
  // The package has no option to stop at an error. If a later version drops this hook, the check below still refuses
  // the file.
  Object.assign(composer, {
    onError: (place: number | number[] | { offset: number }, _code: string, message: string) =>
      refuse(typeof place === 'number' ? place : 'offset' in place ? place.offset : place[0]!, message),
  });
  for (const { errors, warnings, contents } of composer.compose(tokens, true, text.length)) {
    const fault = errors[0] ?? warnings[0];
    return fault ? refuse(fault.pos[0], fault.message) : contents;
  }
  return null;
}

function* tokensOf(text: string, lineCounter: LineCounter, complaint: Complaint): Generator<CST.Token> {
  const parser = new Parser(lineCounter.addNewLine);
  lineCounter.addNewLine(0);
  let count = 0;
  for (const lexeme of new Lexer().lex(text)) {
    if (lexeme.startsWith('#') && HIDDEN_LINE.test(lexeme)) {
      throw complaint(parser.offset, 'this comment holds a line break that YAML does not count; type it again');
    }
    yield* parser.next(lexeme);
    if (parser.stack.length > MAX_STACK) throw complaint(parser.offset, `values nest more than ${MAX_DEPTH} deep`);
    count++;
    if (count > MAX_TOKENS) {
      throw complaint(parser.offset, `a policy may have at most ${MAX_TOKENS} words and marks`, 'policy-too-large');
    }
  }
  yield* parser.end();
}
