import type { LogEntry } from 'blueproxy';
import type { Output } from '../terminal/output.ts';

export type TransportName = 'noble' | 'bluez';

/** The global options that select a transport. */
export interface TransportOptions {
  transport?: TransportName;
  proxy?: string[];
  proxiesFile?: string;
  takeOver?: boolean;
  allowUnconfirmedWrites?: boolean;
}

/** The part of a `Session` that transport selection uses. */
export interface TransportContext {
  readonly options: TransportOptions;
  readonly output: Output;
  readonly signal: AbortSignal;
  readonly timeoutMs: number;
  /** Defined only with `--verbose`. */
  readonly log: ((entry: LogEntry) => void) | undefined;
}
