import type { EventEmitter } from 'node:events';
import { constants } from 'node:os';
import { messageOf } from 'blueproxy/transport';
import { type AdapterState, BleError, type BleErrorCode } from 'blueproxy';
import { getStateHint } from './error-hints.ts';
import { UnsupportedVersionError } from './private-api-check.ts';
import type { BindingType, StateListener } from './types.ts';

const KNOWN_STATES: readonly string[] = ['unsupported', 'unauthorized', 'poweredOff', 'poweredOn'];

/** noble and bleno also report 'resetting', which becomes 'unknown'. */
function toAdapterState(state: string): AdapterState {
  return KNOWN_STATES.includes(state) ? (state as AdapterState) : 'unknown';
}

function getErrorCode(state: AdapterState): BleErrorCode {
  if (state === 'unauthorized') return 'permission-denied';
  return state === 'unsupported' ? 'adapter-unavailable' : 'adapter-off';
}

/** Tests `errno`, because the errors of @stoprocent's socket have no `code`. */
export function isPermissionError(error: unknown): boolean {
  const errno = Math.abs((error as NodeJS.ErrnoException | undefined)?.errno ?? 0);
  return errno === constants.errno.EPERM || errno === constants.errno.EACCES;
}

/** Reports the adapter state that `cause` implies, and returns the error to throw. */
export function reportStartFailure(cause: unknown, bindingType: BindingType, onState: StateListener): BleError {
  const state = isPermissionError(cause) ? 'unauthorized' : 'unsupported';
  const hint = getStateHint(state, bindingType);
  onState(state, hint);
  const message = `The Bluetooth adapter cannot be used (${messageOf(cause)})`;
  return new BleError(getErrorCode(state), message, { cause, hint });
}

/** Creates the error for an operation that requires the adapter while its `state` is not 'poweredOn'. */
export function createNotReadyError(state: AdapterState, bindingType: BindingType): BleError {
  return new BleError(getErrorCode(state), 'The Bluetooth adapter is not on', {
    hint: getStateHint(state, bindingType),
  });
}

export function createClosedError(): BleError {
  return new BleError('closed', 'The transport is not open');
}

/** A noble or bleno instance. */
type StateSource = EventEmitter & { readonly state: string };

/** Tracks the adapter state from the events of noble or bleno, and from the socket errors that they ignore. */
export class AdapterMonitor {
  #state: AdapterState = 'unknown';
  #source?: StateSource;
  #socketError?: Error;
  #isStopped = false;
  readonly #bindingType: BindingType;
  readonly #onState: StateListener;
  readonly #onAdapterLost: (state: AdapterState) => void;

  /** @param onAdapterLost - Called after `onState` when the adapter leaves the 'poweredOn' state. */
  constructor(bindingType: BindingType, onState: StateListener, onAdapterLost: (state: AdapterState) => void) {
    this.#bindingType = bindingType;
    this.#onState = onState;
    this.#onAdapterLost = onAdapterLost;
  }

  /**
   * Calls `startSource`, then reports the initial state. If there is no adapter, it calls `cleanUp` and throws, because
   * the HCI binding detects an adapter only when it starts.
   */
  start(source: StateSource, startSource: () => void, cleanUp: () => void): void {
    try {
      startSource();
      if (this.#socketError && !isPermissionError(this.#socketError)) throw this.#socketError;
      if (this.#bindingType === 'hci' && source.state === 'unsupported') {
        throw this.#socketError ?? new Error('no adapter was found');
      }
    } catch (error) {
      cleanUp();
      if (error instanceof UnsupportedVersionError) throw error;
      throw reportStartFailure(error, this.#bindingType, this.#onState);
    }
    this.#source = source.on('stateChange', this.#updateState);
    this.#state = this.#readState(source);
    this.#onState(this.#state, getStateHint(this.#state, this.#bindingType));
  }

  /** Handles an error which means that the socket cannot be created, or that the process lacks permission to use it. */
  handleSocketError(error: Error): void {
    this.#socketError ??= error;
    this.#updateState();
  }

  throwIfNotReady(): void {
    if (this.#isStopped) throw createClosedError();
    if (this.#state !== 'poweredOn') throw createNotReadyError(this.#state, this.#bindingType);
  }

  stop(): void {
    this.#isStopped = true;
    this.#source?.off('stateChange', this.#updateState);
    this.#source = undefined;
  }

  #readState({ state }: StateSource): AdapterState {
    if (state === 'poweredOn') this.#socketError = undefined;
    if (!this.#socketError) return toAdapterState(state);
    return isPermissionError(this.#socketError) ? 'unauthorized' : 'unsupported';
  }

  readonly #updateState = (): void => {
    const previousState = this.#state;
    if (this.#source) this.#state = this.#readState(this.#source);
    if (this.#state === previousState) return;
    this.#onState(this.#state, getStateHint(this.#state, this.#bindingType));
    if (previousState === 'poweredOn') this.#onAdapterLost(this.#state);
  };
}
