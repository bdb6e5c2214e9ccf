// Names and claims are compared exactly. So a rule that only looks right matches nobody, and a `deny` denies nobody.

const MAX_REPORTED = 20;
const COMMENT = /(?:^|[ \t])(?:#|\/\/).*/;
const ESCAPE_IT = 'type it again, or if it is meant, write it as a \\u escape between double quotes';
const SIGNS: [test: (line: string) => boolean, problem: string][] = [
  [
    // UTF-16 that was read as UTF-8 is full of zeros. UTF-8 that was read as UTF-16 hides all its lines in one line.
    (line) => line.includes('\0') || /:\r?\n/.test(Buffer.from(line, 'utf16le').toString('latin1')),
    "is in another encoding, as after Windows PowerShell's >>; save the whole file as UTF-8",
  ],
  [
    (line) => /(?![ \t])[\p{Zs}\p{Cf}\p{Cc}]/u.test(line),
    `has a no-break space or an invisible character; ${ESCAPE_IT}`,
  ],
  // Normalizing a long run of accents takes quadratic time.
  [
    (line) => /\p{M}{32}/u.test(line) || line !== line.normalize(),
    `has an accent that is stored apart from its letter; ${ESCAPE_IT}`,
  ],
  [
    // These letters come from UTF-8 that was read as Windows-1252, or in a console's code page.
    (line) => /[ÂÃ][\x80-\xbf]|[\u2500-\u257f]/.test(line),
    "has letters that a change of encoding has garbled, as Windows PowerShell's > does; type them again",
  ],
  [(line) => /[:,[{-] *[“”‘’„]/.test(line), 'has curly quotes, which count as part of the text; use straight ones'],
  [(line) => /(?:[:-] |[,[]) *0\d+ *(?:[,\]}]|$)/.test(line), 'has a number that loses its leading zeros; quote it'],
  [(line) => line.startsWith('```'), 'is a Markdown fence; remove it'],
];

export interface Lookalike {
  /** The place as `file:line`. */
  readonly source: string;
  readonly problem: string;
}

/** The lines of a policy that may not say what they seem to. */
export function lookalikesIn(text: string, file: string): Lookalike[] {
  const found = text.split(/\r\n?|\n/).flatMap((line, index) => {
    const rules = line.replace(COMMENT, '');
    const sign = SIGNS.find(([test]) => test(rules));
    return sign ? { source: `${file}:${index + 1}`, problem: sign[1] } : [];
  });
  return found.slice(0, MAX_REPORTED);
}
