// All widths are in terminal columns.
import stringWidth from 'string-width';
import wrapAnsi from 'wrap-ansi';

const MIN_WRAP_WIDTH = 12;
const graphemeSegmenter = new Intl.Segmenter();

/** Truncates unstyled text at a grapheme boundary, so that it fits `width` together with an ellipsis. */
export function truncateToWidth(text: string, width: number): string {
  if (stringWidth(text) <= width) return text;
  let prefix = '';
  let usedWidth = 1;
  for (const { segment } of graphemeSegmenter.segment(text)) {
    usedWidth += stringWidth(segment);
    if (usedWidth > width) break;
    prefix += segment;
  }
  return `${prefix}…`;
}

export function padToWidth(text: string, width: number): string {
  return text + ' '.repeat(Math.max(0, width - stringWidth(text)));
}

export function getMaxWidth(texts: readonly string[]): number {
  return texts.reduce((maxWidth, text) => Math.max(maxWidth, stringWidth(text)), 0);
}

/** Wraps `text` to `width`, with `firstPrefix` before its first line and `indent` before each later line. */
export function wrapWithPrefix(
  firstPrefix: string,
  text: string,
  width: number,
  indent = ' '.repeat(stringWidth(firstPrefix)),
): string[] {
  const textWidth = Math.max(width - stringWidth(firstPrefix), MIN_WRAP_WIDTH);
  const lines = stringWidth(text) <= textWidth ? [text] : wrapAnsi(text, textWidth, { hard: true }).split('\n');
  return lines.map((line, index) => ((index === 0 ? firstPrefix : indent) + line).trimEnd());
}

/** Returns "1 device" or "2 devices". */
export function formatCount(count: number, noun: string): string {
  return `${count} ${noun}${count === 1 ? '' : 's'}`;
}

/** Returns the local time as HH:MM:SS. */
export function formatClockTime(time: Date): string {
  return time.toTimeString().slice(0, 8);
}
