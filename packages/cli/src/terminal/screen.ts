import { styleText } from 'node:util';

const STYLES = ['bold', 'dim', 'red', 'green', 'yellow', 'cyan'] as const;
const MAX_BUFFERED_BYTES = 2 ** 20;
const CLEAR_LINE = '\r\x1b[2K';
const CURSOR_UP = '\x1b[A';
const DISABLE_WRAP = '\x1b[?7l';
const ENABLE_WRAP = '\x1b[?7h';

export type Colors = Record<(typeof STYLES)[number], (text: string) => string>;

/** Creates a function for each style. If `isEnabled` is false, they return the text unchanged. */
export function createColors(isEnabled: boolean): Colors {
  const entries = STYLES.map((style) => [
    style,
    (text: string) => (isEnabled ? styleText(style, text, { validateStream: false }) : text),
  ]);
  return Object.fromEntries(entries) as Colors;
}

/** Standard output or standard error. On a terminal, it can end with live lines, which are redrawn in place. */
export class Screen {
  /** Whether the stream is a terminal that supports cursor movement. */
  readonly isTerminal: boolean;
  readonly colors: Colors;
  #liveLineCount = 0;
  readonly #stream: NodeJS.WriteStream;

  constructor(stream: NodeJS.WriteStream) {
    this.#stream = stream;
    this.isTerminal = Boolean(stream.isTTY) && process.env.TERM !== 'dumb';
    this.colors = createColors(this.isTerminal && !process.env.NO_COLOR);
  }

  /** Infinity for a pipe or a file, where wrapped lines would break tools such as grep. */
  get columns(): number {
    return this.isTerminal ? this.#stream.columns || 80 : Infinity;
  }

  get rows(): number {
    return this.#stream.rows || 24;
  }

  /** Whether so much output is unread that buffering more could exhaust memory. */
  get isStalled(): boolean {
    return this.#stream.writableLength > MAX_BUFFERED_BYTES;
  }

  /** Replaces the live lines. Wrapping is disabled, because the terminal may measure a character's width differently. */
  drawLiveLines(lines: readonly string[]): void {
    if (!this.isTerminal) return;
    this.#stream.write(this.#getEraseSequence() + DISABLE_WRAP + lines.join('\n') + ENABLE_WRAP);
    this.#liveLineCount = lines.length;
  }

  eraseLiveLines(): void {
    if (this.#liveLineCount > 0) this.#stream.write(this.#getEraseSequence());
    this.#liveLineCount = 0;
  }

  print(lines: readonly string[]): void {
    this.eraseLiveLines();
    this.#stream.write(lines.map((line) => `${line}\n`).join(''));
  }

  /** Resolves when the buffered output has been written, or the reader has closed the stream. */
  flush(): Promise<void> {
    return new Promise((resolve) => this.#stream.write('', () => resolve()));
  }

  /** Erases line by line, because tmux copies the screen to its history on "erase below" at the top row. */
  #getEraseSequence(): string {
    return CLEAR_LINE + (CURSOR_UP + CLEAR_LINE).repeat(Math.max(this.#liveLineCount - 1, 0));
  }
}
