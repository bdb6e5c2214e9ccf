export const ENCODING_SAMPLE_BYTES = 512;

/** The text of a file saved as UTF-8 or UTF-16, with or without a byte-order mark. Invalid bytes become U+FFFD. */
export function decodeText(bytes: Uint8Array): string {
  // A tool that adds a byte-order mark without looking can leave two marks.
  return new TextDecoder(encodingOf(bytes)).decode(bytes).replace(/^\uFEFF+/, '');
}

/** As {@link decodeText}, for text that is passed on unchecked. Throws rather than replace or guess at a letter. */
export function decodeExactText(bytes: Uint8Array): string {
  const text = decodeText(bytes);
  const replaced = text.indexOf('\uFFFD');
  try {
    if (replaced >= 0) new TextDecoder(encodingOf(bytes), { fatal: true }).decode(bytes);
    return text;
  } catch {
    const line = text.slice(0, replaced).split(/\r\n?|\n/).length;
    throw new Error(`line ${line} is not UTF-8 or UTF-16, and may be Windows-1252; save the file as UTF-8`);
  }
}

export function encodingOf(bytes: Uint8Array): 'utf-8' | 'utf-16le' | 'utf-16be' {
  if (bytes[0] === 0xff && bytes[1] === 0xfe) return 'utf-16le';
  if (bytes[0] === 0xfe && bytes[1] === 0xff) return 'utf-16be';
  // These files are mostly ASCII, of which UTF-16 makes every other byte zero.
  const pairs = Math.min(bytes.length, ENCODING_SAMPLE_BYTES) >> 1;
  let [little, big] = [0, 0];
  for (let pair = 0; pair < pairs; pair++) {
    const [first, second] = [bytes[2 * pair], bytes[2 * pair + 1]];
    if (first !== 0 && second === 0) little++;
    if (first === 0 && second !== 0) big++;
  }
  if (Math.max(little, big) * 4 <= pairs) return 'utf-8';
  return little > big ? 'utf-16le' : 'utf-16be';
}
