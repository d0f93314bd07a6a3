import { guardListener, logError } from './emitter.ts';
import { checkFunction } from './errors.ts';

/** One line of a central's log. */
export interface LogEntry {
  /** The timestamp in milliseconds since the Unix epoch. */
  at: number;
  /** The peripheral that the line concerns. Absent for the adapter and for scans. */
  peripheralId?: string;
  /** The text, with control characters replaced by U+FFFD. Its wording may change between releases. */
  message: string;
}

/** Writes a log line. It is `undefined` while logging is disabled, so `log?.(…)` does not even build the message. */
export type Log = (message: string, peripheralId?: string) => void;

/** The patterns of the `debug` package that match this library. With a leading `-`, a pattern excludes it. */
const DEBUG_PATTERN = /^-?(\*|blueproxy(:?\*)?)$/;

/** Whether `DEBUG`, or `localStorage.debug` in a browser, enables this library's log. */
function isDebugEnabled(): boolean {
  const host = globalThis as { process?: { env?: { DEBUG?: string } }; document?: unknown; localStorage?: Storage };
  try {
    // Node prints a warning when its `localStorage` is accessed, and a browser may throw.
    const browserSetting = host.document && host.localStorage?.getItem('debug');
    const patterns = `${host.process?.env?.DEBUG},${browserSetting}`.split(/[\s,]+/);
    const matches = patterns.filter((pattern) => DEBUG_PATTERN.test(pattern));
    return matches.length > 0 && !matches.some((pattern) => pattern.startsWith('-'));
  } catch {
    return false;
  }
}

/** Replaces control characters and bidirectional overrides with U+FFFD, so that a device's text is safe to print. */
export function replaceControlCharacters(text: string): string {
  return text.replace(/[^ -~\xa0-\u2027\u2030-\u2065\u206a-\uffff]/g, '\ufffd');
}

/** Creates a log that writes to `listener` and, if `DEBUG` enables it, to the console. `undefined` if neither applies. */
export function createLog(listener?: (entry: LogEntry) => void): Log | undefined {
  if (listener !== undefined) checkFunction('log', listener);
  const shouldPrint = isDebugEnabled();
  if (!listener && !shouldPrint) return undefined;
  const guardedListener = listener && guardListener(listener, logError);
  return (rawMessage, peripheralId) => {
    const at = Date.now();
    const message = replaceControlCharacters(rawMessage);
    if (shouldPrint) console.error('%s', `${new Date(at).toISOString()} blueproxy ${peripheralId ?? '-'} ${message}`);
    guardedListener?.({ at, ...(peripheralId && { peripheralId }), message });
  };
}
