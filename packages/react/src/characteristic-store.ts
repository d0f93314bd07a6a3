import { type BleError, type Characteristic, type ConnectionState, type PeripheralProxy, isRetryable } from 'blueproxy';
import { getBackoffDelay } from 'blueproxy/transport';

/** The result of `useCharacteristic`. */
export interface LiveValue<T> {
  /** The latest value, or `undefined` before the first one. It is retained while the device is disconnected. */
  readonly value: T | undefined;
  /** The latest error. It is cleared when a value arrives or the subscription is restored. */
  readonly error: BleError | undefined;
}

/** An external store for one characteristic of one peripheral, shared by every component that uses it. */
interface CharacteristicStore {
  subscribe(onChange: () => void): () => void;
  getSnapshot(): LiveValue<unknown>;
}

type UpdateListener = (update: Partial<LiveValue<unknown>>) => void;

const EMPTY_VALUE: LiveValue<never> = Object.freeze({ value: undefined, error: undefined });
/** The store that is used without a peripheral, and on a server. */
export const EMPTY_STORE: CharacteristicStore = { subscribe: () => () => {}, getSnapshot: () => EMPTY_VALUE };

const MIN_RETRY_DELAY_MS = 500;
const MAX_RETRY_DELAY_MS = 10_000;

const storesByPeripheral = new WeakMap<PeripheralProxy, WeakMap<Characteristic, CharacteristicStore>>();

export function getOrCreateStore(peripheral: PeripheralProxy, definition: Characteristic): CharacteristicStore {
  let storesByDefinition = storesByPeripheral.get(peripheral);
  if (!storesByDefinition) {
    storesByDefinition = new WeakMap();
    storesByPeripheral.set(peripheral, storesByDefinition);
  }
  let store = storesByDefinition.get(definition);
  if (!store) {
    store = createStore(peripheral, definition);
    storesByDefinition.set(definition, store);
  }
  return store;
}

function createStore(peripheral: PeripheralProxy, definition: Characteristic): CharacteristicStore {
  const listeners = new Set<() => void>();
  let snapshot: LiveValue<unknown> = EMPTY_VALUE;
  let stopWatching: (() => void) | undefined;

  const applyUpdate: UpdateListener = (update) => {
    if (!('value' in update) && update.error === snapshot.error) return;
    snapshot = { ...snapshot, ...update };
    for (const listener of listeners) listener();
  };
  const stopIfUnused = (): void => {
    if (listeners.size > 0) return;
    stopWatching?.();
    stopWatching = undefined;
    snapshot = EMPTY_VALUE;
  };

  return {
    getSnapshot: () => snapshot,
    subscribe(onChange) {
      listeners.add(onChange);
      stopWatching ??= watchCharacteristic(peripheral, definition, applyUpdate);
      return () => {
        listeners.delete(onChange);
        // Deferred, because StrictMode or a component that replaces this one resubscribes in the same task.
        queueMicrotask(stopIfUnused);
      };
    },
  };
}

/** Passes the characteristic's values and errors to `onUpdate` until the returned function is called. */
function watchCharacteristic(
  peripheral: PeripheralProxy,
  definition: Characteristic,
  onUpdate: UpdateListener,
): () => void {
  const proxy = peripheral.characteristic(definition);
  const shouldSubscribe = definition.properties.some((property) => property === 'notify' || property === 'indicate');
  const shouldRead = !shouldSubscribe || definition.properties.includes('read');
  let attemptController: AbortController | undefined;
  let retryTimer: ReturnType<typeof setTimeout> | undefined;
  let retryIndex = 0;

  async function readInitialValue(signal: AbortSignal): Promise<{ value?: unknown }> {
    try {
      return { value: await proxy.read({ signal }) };
    } catch (error) {
      // A characteristic that is readable on some devices may be notify-only on others.
      if (shouldSubscribe && (error as BleError).code === 'not-permitted') return {};
      throw error;
    }
  }

  async function subscribeAndRead(signal: AbortSignal): Promise<void> {
    let hasReceivedNotification = false;
    const onValue = (value: unknown): void => {
      hasReceivedNotification = true;
      onUpdate({ value, error: undefined });
    };
    const onError = (error: BleError): void => {
      if (!signal.aborted) onUpdate({ error });
    };
    try {
      if (shouldSubscribe) await proxy.subscribe(onValue, { signal, onError });
      const readResult = shouldRead && !hasReceivedNotification ? await readInitialValue(signal) : {};
      // A notification that arrived during the read takes precedence over its result.
      if (!hasReceivedNotification && !signal.aborted) onUpdate({ ...readResult, error: undefined });
      retryIndex = 0;
    } catch (caught) {
      if (signal.aborted) return;
      const error = caught as BleError;
      onUpdate({ error });
      if (!isRetryable(error)) return;
      retryTimer = setTimeout(startAttempt, getBackoffDelay(retryIndex, MIN_RETRY_DELAY_MS, MAX_RETRY_DELAY_MS));
      retryIndex++;
    }
  }

  function cancelAttempt(): void {
    clearTimeout(retryTimer);
    attemptController?.abort();
  }

  // The new subscription starts before the old one ends, so neither change causes a request to the device.
  function startAttempt(): void {
    const controller = new AbortController();
    void subscribeAndRead(controller.signal);
    cancelAttempt();
    attemptController = controller;
  }

  // A retry must not reconnect after `disconnect()`. The next connection subscribes and reads again.
  const handleState = (state: ConnectionState): void => {
    if (state === 'disconnecting') cancelAttempt();
    if (state === 'connected') startAttempt();
  };

  peripheral.on('state', handleState);
  startAttempt();
  return () => {
    peripheral.off('state', handleState);
    cancelAttempt();
  };
}
