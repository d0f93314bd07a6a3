export { AttError } from './protocol/att.ts';
export { concatBytes, fromHex, toHex, type Bytes, type Input } from './util/bytes.ts';
export { BleError, isRetryable, type BleErrorCode, type BleErrorDetails } from './util/errors.ts';
export { uuid, type UuidLike } from './protocol/uuid.ts';
export {
  defineCharacteristic,
  type Characteristic,
  type Profile,
  type ValueOf,
  type WriteValueOf,
} from './definitions/characteristic.ts';
export type { Advertisement, Property } from './protocol/types.ts';
export type { Codec } from './codecs/types.ts';
export { codecs } from './codecs/codecs.ts';
export { framings } from './framings/framings.ts';
export type { Framing } from './framings/types.ts';
export type * from './transport/link.ts';
export type { PairingAgent } from './transport/pairing-agent.ts';
export type * from './transport/peripheral-transport.ts';
export type * from './transport/transport.ts';
export type { CallOptions } from './util/deadline.ts';
export { Emitter } from './util/emitter.ts';
export type { Stream, StreamOptions, Subscription } from './util/stream.ts';
export { CentralManagerProxy, type CentralEvents } from './central/central-manager.ts';
export type { DecodedAdvertisement, ListenOptions } from './central/listen.ts';
export type { CentralOptions } from './central/options.ts';
export type { LogEntry } from './util/log.ts';
export { defineAdvertisement, type AdvertisementFormat } from './adapter/advertisement-format.ts';
export type { CachePolicy } from './att-client/value-cache.ts';
export type { ConnectionState } from './connection/connection-state.ts';
export { waitForValue } from './gatt/wait-for-value.ts';
export type { ScanResult } from './central/scan.ts';
export type { ServiceInfo } from './att-client/service-info.ts';
export type * from './gatt/types.ts';
export type * from './peripheral/types.ts';
export { GattServer } from './server/gatt-server.ts';
export type { Handler } from './server/handler.ts';
export { PeripheralManagerProxy } from './server/peripheral-manager.ts';
