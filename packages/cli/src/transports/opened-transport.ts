import type { AdapterState, Transport } from 'blueproxy';
import { CliError, toCliError } from '../cli-error.ts';
import type { TransportContext } from './types.ts';

type StateListener = (state: AdapterState, hint?: string) => void;

/** A transport that is opened before it is passed to a central, to test whether it is usable. */
export class OpenedTransport {
  state: AdapterState = 'unknown';
  #hint?: string;
  #openError?: CliError;
  #stateListener?: StateListener;
  readonly #transport: Transport;

  private constructor(transport: Transport) {
    this.#transport = transport;
  }

  /** Opens `transport`, and waits up to `timeoutMs` for a state, a hint or an error. Never rejects with that error. */
  static async open(transport: Transport, timeoutMs: number, log: TransportContext['log']): Promise<OpenedTransport> {
    const opened = new OpenedTransport(transport);
    const { promise, resolve } = Promise.withResolvers<void>();
    setTimeout(resolve, timeoutMs);
    const handleState: StateListener = (state, hint) => {
      opened.state = state;
      opened.#hint = hint;
      opened.#stateListener?.(state, hint);
      if (state !== 'unknown' || hint) resolve();
    };
    const transportLog =
      log && ((message: string, peripheralId?: string) => log({ at: Date.now(), message, peripheralId }));
    transport.open(handleState, transportLog).catch((error: unknown) => {
      opened.#openError = toCliError(error);
      resolve();
    });
    await promise;
    return opened;
  }

  /** Also true if the adapter is powered off, because another transport could not use it either. */
  get isUsable(): boolean {
    return this.state === 'poweredOn' || this.state === 'poweredOff';
  }

  /** The reason that the transport is unusable. Undefined if it is usable, or has not reported a state yet. */
  get error(): CliError | undefined {
    if (this.#openError || this.isUsable || this.state === 'unknown') return this.#openError;
    const error =
      this.state === 'unauthorized'
        ? new CliError('permission-denied', 'This program is not allowed to use Bluetooth')
        : new CliError('adapter-unavailable', 'No Bluetooth LE adapter is available');
    return this.#hint ? error.withSentence(this.#hint) : error;
  }

  /** Returns the transport for a central, with `open` patched to only report states: noble cannot always be opened twice. */
  transferOwnership(): Transport {
    this.#transport.open = async (onState) => {
      this.#stateListener = onState;
      onState(this.state, this.#hint);
    };
    return this.#transport;
  }

  close(): Promise<void> {
    return this.#transport.close().catch(() => {});
  }
}
