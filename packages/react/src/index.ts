export type { LiveValue } from './characteristic-store.ts';
export { useAdapterState, useCharacteristic, useConnectionState, useScan } from './hooks.ts';
export type { LiveScan } from './scan-watcher.ts';
