import type { LogEntry } from 'blueproxy';
import type { CliError } from '../cli-error.ts';
import { escapeText, toJson } from './escape.ts';
import { formatCount, truncateToWidth } from './layout.ts';
import { Screen } from './screen.ts';

/** Writes results to standard output, and everything else to standard error, as text or as JSON lines. */
export class Output {
  readonly stdout = new Screen(process.stdout);
  readonly stderr = new Screen(process.stderr);
  isJson = false;
  #droppedCount = 0;

  /** Prints `data` with `--json`, and otherwise `lines`. The caller escapes `lines`, because they may contain styles. */
  printResult(data: object, lines: readonly string[]): void {
    this.stderr.eraseLiveLines();
    this.stdout.print(this.isJson ? [toJson(data)] : lines);
  }

  /** Prints one result of a stream, such as a notification. Drops it and returns false while the reader is stalled. */
  printEvent(data: object, lines: readonly string[]): boolean {
    if (this.#droppedCount === 0 && !this.stdout.isStalled) {
      this.printResult(data, lines);
      return true;
    }
    this.#droppedCount++;
    if (this.#droppedCount > 1) return false;
    this.printNotice('The output is not being read, so values are dropped until it drains');
    void this.stdout.flush().then(() => {
      this.printNotice(`Dropped ${formatCount(this.#droppedCount, 'value')} while the output was not read`);
      this.#droppedCount = 0;
    });
    return false;
  }

  /** Shows the current step on a terminal, until anything else is printed. */
  showStatus(text: string): void {
    if (this.isJson) return;
    const { colors, columns } = this.stderr;
    this.stderr.drawLiveLines([colors.dim(truncateToWidth(escapeText(text), columns - 1))]);
  }

  printNotice(text: string): void {
    if (!this.stderr.isStalled) this.stderr.print([this.isJson ? toJson({ notice: text }) : escapeText(text)]);
  }

  /** Prints a line of `--verbose`. */
  printLog({ at, peripheralId, message }: LogEntry): void {
    if (this.stderr.isStalled) return;
    const time = new Date(at);
    const line = this.isJson
      ? toJson({ log: { time, id: peripheralId ?? null, message } })
      : this.stderr.colors.dim(escapeText(`${time.toISOString()} ${peripheralId ?? '-'} ${message}`));
    this.stderr.print([line]);
  }

  printError(error: CliError): void {
    if (this.isJson) return this.stderr.print([toJson({ error })]);
    // Only the stack trace of an internal error keeps its line breaks.
    const lines = error.code === 'internal' ? error.message.split('\n') : [error.message];
    const [firstLine, ...otherLines] = lines.map(escapeText);
    this.stderr.print([`${this.stderr.colors.red('error:')} ${firstLine}`, ...otherLines]);
  }
}
