export { EspHomeTransport } from './esphome-transport.ts';
export type { EspHomeOptions } from './options.ts';
export type { EspHomeInfo } from './session.ts';
