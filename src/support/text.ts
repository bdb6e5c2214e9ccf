// Controls, line breaks, direction overrides and other invisible characters can forge a line or disguise a name.
const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Cs}\p{Zl}\p{Zp}]/gu;

/** A peer's text, made safe for one line of a log, a terminal or an error message. */
export function printable(text: string, maxLength = 1000): string {
  const kept = text.length > maxLength ? `${text.slice(0, maxLength)}…` : text;
  return kept.replace(UNPRINTABLE, (character) => `\\u{${character.codePointAt(0)!.toString(16)}}`);
}

/** A peer's name for something, in quotes and safe to print. */
export function quoted(text: string): string {
  return `"${printable(text, 200)}"`;
}

export const TERMINAL_WIDTH = 80;

/** Breaks text at spaces into lines that fit a terminal, under a heading. A long word, such as a name, stays whole. */
export function wrap(heading: string, text: string, indent = heading.length): string[] {
  const [first = '', ...words] = text.split(' ');
  const lines = [heading + first];
  for (const word of words) {
    if (lines.at(-1)!.length + 1 + word.length <= TERMINAL_WIDTH) lines[lines.length - 1] += ` ${word}`;
    else lines.push(' '.repeat(indent) + word);
  }
  return lines.map((line) => line.trimEnd());
}
