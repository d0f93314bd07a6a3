import type {
  AdapterState,
  CentralManagerProxy,
  Characteristic,
  ConnectionState,
  PeripheralProxy,
  ScanFilter,
  ValueOf,
} from 'blueproxy';
import { useCallback, useEffect, useState, useSyncExternalStore } from 'react';
import { EMPTY_STORE, type LiveValue, getOrCreateStore } from './characteristic-store.ts';
import { type LiveScan, EMPTY_SCAN, watchScan } from './scan-watcher.ts';

const getDefaultConnectionState = (): ConnectionState => 'disconnected';
const getDefaultAdapterState = (): AdapterState => 'unknown';

/**
 * Returns a peripheral's connection state, and re-renders when it changes. It never initiates a connection.
 * @param peripheral - The peripheral to observe.
 * @returns The state. It is `'disconnected'` without a peripheral, and during server rendering.
 */
export function useConnectionState(peripheral: PeripheralProxy | null | undefined): ConnectionState {
  const subscribe = useCallback(
    (onChange: () => void) => {
      peripheral?.on('state', onChange);
      return () => void peripheral?.off('state', onChange);
    },
    [peripheral],
  );
  return useSyncExternalStore(
    subscribe,
    () => peripheral?.state ?? getDefaultConnectionState(),
    getDefaultConnectionState,
  );
}

/**
 * Returns a characteristic's current value. While the component is mounted, the hook connects, subscribes and reads, as
 * the definition's properties allow, and retries while the device is unreachable. Components share one subscription.
 *
 * ```tsx
 * import type { PeripheralProxy } from 'blueproxy';
 * import { standard } from 'blueproxy/devices';
 * import { useCharacteristic } from 'blueproxy/react';
 *
 * export function Battery({ peripheral }: { peripheral: PeripheralProxy }) {
 *   const { value, error } = useCharacteristic(peripheral, standard.batteryLevel);
 *   return <p>{error ? error.message : `${value ?? '?'} %`}</p>;
 * }
 * ```
 *
 * @param peripheral - The device. With `null` or `undefined`, the hook does nothing.
 * @param definition - The characteristic. Define it outside the component, because a new object starts a new subscription.
 * @returns The latest value and the latest error.
 */
export function useCharacteristic<C extends Characteristic>(
  peripheral: PeripheralProxy | null | undefined,
  definition: C,
): LiveValue<ValueOf<C>> {
  const store = peripheral ? getOrCreateStore(peripheral, definition) : EMPTY_STORE;
  return useSyncExternalStore(store.subscribe, store.getSnapshot, EMPTY_STORE.getSnapshot) as LiveValue<ValueOf<C>>;
}

/**
 * Returns the adapter state, and re-renders when it changes. Mounting opens the transport, which on a phone may show a
 * permission prompt.
 * @param central - The central to observe.
 * @returns The state. It is `'unknown'` without a central, and during server rendering.
 */
export function useAdapterState(central: CentralManagerProxy | null | undefined): AdapterState {
  const subscribe = useCallback(
    (onChange: () => void) => {
      central?.on('state', onChange);
      return () => void central?.off('state', onChange);
    },
    [central],
  );
  return useSyncExternalStore(subscribe, () => central?.state ?? getDefaultAdapterState(), getDefaultAdapterState);
}

/**
 * Scans while the component is mounted, and returns the matching devices. Results update at most every 100 ms. After a
 * transient error, the scan is retried every 2 s.
 *
 * ```tsx
 * import type { CentralManagerProxy } from 'blueproxy';
 * import { useScan } from 'blueproxy/react';
 *
 * export function Straps({ central }: { central: CentralManagerProxy }) {
 *   const { results, error } = useScan(central, { services: ['180d'] });
 *   return <p>{error ? error.message : results.map(({ peripheral }) => peripheral.name).join(', ')}</p>;
 * }
 * ```
 *
 * @param central - The central that scans. With `null` or `undefined`, the hook does nothing.
 * @param filter - Compared by its JSON, so it may be a new object on each render. With `null`, the hook does nothing.
 * @returns The current results and the current error.
 */
export function useScan(central: CentralManagerProxy | null | undefined, filter: ScanFilter | null): LiveScan {
  const filterJson = filter ? JSON.stringify(filter) : undefined;
  const [latest, setLatest] = useState({ central, filterJson, scan: EMPTY_SCAN });
  useEffect(() => {
    if (!central || !filterJson) return undefined;
    const stopScan = watchScan(central, JSON.parse(filterJson) as ScanFilter, (scan) =>
      setLatest({ central, filterJson, scan }),
    );
    return () => {
      stopScan();
      setLatest({ central, filterJson, scan: EMPTY_SCAN });
    };
  }, [central, filterJson]);
  // The first render with a new filter precedes the effect, and must not return the previous filter's results.
  return latest.central === central && latest.filterJson === filterJson ? latest.scan : EMPTY_SCAN;
}
