export type { BluetoothLeLike } from './capacitor/library.ts';
export { CapacitorTransport } from './capacitor/transport.ts';
export type { PhoneOptions } from './shared/phone-transport.ts';
