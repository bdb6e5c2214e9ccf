// YAML reads JSON, but takes a `//` comment for the start of the next key, and so loses that entry.

// A part that is not closed matches to the end, so that no text is scanned twice.
const STRING_OR_COMMENT = /"[^"\\\n]*(?:\\.[^"\\\n]*)*"?|\/\/.*|\/\*[^]*?(?:\*\/|$)/g;
const TRAILING_COMMA = /,(?=\s*[}\]])/g;
const COMMENT_START = /(?:^|\s)\/[/*]/;
const STRAY_QUOTE = /^[“”‘’„«»`]|["'“”‘’«»`]$/;

/** Replaces the comments in JSON with spaces, so that lines stay put. Any other text is given back unchanged. */
export function withoutJsonComments(text: string): string {
  const isComment = (part: string): boolean => part.startsWith('//') || /^\/\*[^]*\*\/$/.test(part);
  const bare = text.replace(STRING_OR_COMMENT, (part) => (isComment(part) ? part.replace(/[^\n]/g, ' ') : part));
  if (bare === text) return text;
  try {
    JSON.parse(bare.replace(TRAILING_COMMA, ''));
    return bare;
  } catch {
    return text;
  }
}

/** Why a word without quotes, as it stands in the file, cannot be what its writer meant. */
export function problemWithBareWord(written: string, isKey: boolean): string | undefined {
  if (COMMENT_START.test(written)) {
    return '// and /* start a comment only in a file that is otherwise valid JSON; in YAML, start it with #';
  }
  if (!isKey) return undefined;
  if (written.includes('\n'))
    return 'this key runs on into the next line; add its colon, or if it is a comment, start it with #';
  return STRAY_QUOTE.test(written)
    ? 'this key has a stray or curly quote; put it between two straight ones'
    : undefined;
}
