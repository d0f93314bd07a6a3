import { BleError, CentralManagerProxy, type LinkOptions, type LogEntry, type Transport } from 'blueproxy';
import { PoolTransport } from 'blueproxy/pool';
import { CliError, toCliError } from './cli-error.ts';
import { RecordReplaySession } from './recording/record-replay-session.ts';
import { createSimulatedTransport } from './simulation.ts';
import type { Output } from './terminal/output.ts';
import { selectTransport } from './transports/select-transport.ts';
import type { TransportContext, TransportOptions } from './transports/types.ts';

/** The options that every command accepts. */
export interface GlobalOptions extends TransportOptions {
  simulate?: boolean;
  json?: boolean;
  verbose?: boolean;
  keepSecrets?: boolean;
  /** In milliseconds. */
  timeout?: number;
}

export const DEFAULT_TIMEOUT_MS = 20_000;
const CLOSE_TIMEOUT_MS = 3000;
const MAX_RECONNECT_DELAY_MS = 5000;

/** The state of one CLI invocation: its options, its output, and the centrals that it creates. */
export class Session implements TransportContext {
  options: GlobalOptions = {};
  commandName?: string;
  readonly output: Output;
  readonly recordReplay: RecordReplaySession;
  readonly #abortController = new AbortController();
  /** Aborts when the command has finished or has been interrupted. */
  readonly signal = this.#abortController.signal;
  #defaultCentral?: Promise<CentralManagerProxy>;
  readonly #centrals: CentralManagerProxy[] = [];
  #closePromise?: Promise<void>;
  #usesOnlyProxies = false;

  constructor(output: Output) {
    this.output = output;
    this.recordReplay = new RecordReplaySession(output);
  }

  /** Whether the transport is a mock, because of `--simulate` or `--replay`. */
  get isMocked(): boolean {
    return Boolean(this.options.simulate || this.recordReplay.replayedRecording);
  }

  get timeoutMs(): number {
    return this.options.timeout ?? DEFAULT_TIMEOUT_MS;
  }

  get log(): ((entry: LogEntry) => void) | undefined {
    return this.options.verbose ? (entry) => this.output.printLog(entry) : undefined;
  }

  /** Returns the central for the transport that the options select. The first call creates it. */
  getCentral(): Promise<CentralManagerProxy> {
    this.signal.throwIfAborted();
    this.#defaultCentral ??= this.#createDefaultCentral();
    return this.#defaultCentral;
  }

  /** Creates a central with this session's options. It is closed with the session. */
  createCentral(transport: Transport, link?: LinkOptions): CentralManagerProxy {
    this.signal.throwIfAborted();
    const { timeoutMs, log } = this;
    const central = new CentralManagerProxy(this.recordReplay.wrapTransport(transport), {
      timeouts: { operation: timeoutMs, connect: timeoutMs, find: timeoutMs },
      reconnect: { maxDelay: MAX_RECONNECT_DELAY_MS },
      link,
      log,
    });
    this.#centrals.push(central);
    return central.on('error', (error) => this.output.printNotice(toCliError(error).message));
  }

  /** Converts the error that ended the command. */
  convertError(error: unknown): CliError {
    // If a proxy rejects the connection, no permission on this machine would help, so only the hint is relevant.
    const isProxyRejection = this.#usesOnlyProxies && error instanceof BleError && error.code === 'permission-denied';
    const cliError = toCliError(error);
    return isProxyRejection && error.hint ? new CliError(error.code, error.hint, cliError.details) : cliError;
  }

  /** Closes all centrals, which ends their pending operations, and then saves any recording. Idempotent. */
  close(): Promise<void> {
    this.#abortController.abort();
    // If a link does not close within the timeout, the operating system disconnects it when the process exits.
    const closeCentral = (central: CentralManagerProxy): Promise<void> => central.close({ timeout: CLOSE_TIMEOUT_MS });
    this.#closePromise ??= Promise.allSettled(this.#centrals.map(closeCentral)).then(() => this.recordReplay.save());
    return this.#closePromise;
  }

  async #createDefaultCentral(): Promise<CentralManagerProxy> {
    if (this.isMocked) {
      return this.createCentral(
        this.recordReplay.createReplayTransport() ?? createSimulatedTransport(this.commandName),
      );
    }
    const transport = await selectTransport(this);
    this.#usesOnlyProxies = transport instanceof PoolTransport && !this.options.transport;
    // A proxy encrypts a link only on a pairing request. Without automatic pairing, later commands could not use its bond.
    return this.createCentral(transport, transport instanceof PoolTransport ? { pairing: {} } : undefined);
  }
}
