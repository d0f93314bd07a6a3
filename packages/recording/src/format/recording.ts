import type { Property } from 'blueproxy';

/** The recorded GATT traffic of some devices, as plain JSON. This is a stored format: later releases can read version 1. */
export interface Recording {
  /** The version of the format. */
  version: 1;
  /** The format of the capture file that `readCapture` read. Absent if `RecordingTransport` made the recording. */
  capture?: 'btsnoop' | 'btmon' | 'pklg' | 'pcap' | 'pcapng';
  /** True if the recording reached its size limit, so that later events are missing. */
  truncated?: boolean;
  /** Messages for the user that say which data is missing, and why. */
  warnings?: string[];
  /** The recorded devices. Each has a different `id`. */
  devices: RecordedDevice[];
}

/** One device, with the events of all its connections. */
export interface RecordedDevice {
  /** In the format of `PeripheralProxy.id`. If a capture has no address, a sequence number: `000000000001`, and so on. */
  id: string;
  /** The advertised name, or the value that was read from the Device Name characteristic. */
  name?: string;
  /** The last advertisement before the first connection. If there was none, a later one. */
  advertisement?: RecordedAdvertisement;
  /** The signal strength of the advertisement, in dBm. */
  rssi?: number;
  /** The largest ATT MTU of any connection, in bytes: 23 to 517. */
  mtu?: number;
  /** The services that were discovered, in the device's order. */
  services: RecordedService[];
  /** The handles that a capture uses, but that its service discovery does not assign to a service. */
  unnamed?: UnresolvedAttribute[];
  /** The events, in chronological order. */
  events: RecordedEvent[];
}

/** The stored form of an `Advertisement`, with bytes as hex strings. */
export interface RecordedAdvertisement {
  /** The advertised local name. */
  name?: string;
  /** The UUIDs of the advertised services. */
  services?: string[];
  /** Manufacturer data in hex, keyed by decimal company identifier. */
  manufacturerData?: Record<string, string>;
  /** Service data in hex, keyed by service UUID. */
  serviceData?: Record<string, string>;
  /** The UUIDs of the services that the device solicits from a central. */
  solicitedServices?: string[];
  /** The advertised transmit power, in dBm. */
  txPower?: number;
  /** Whether the advertisement was connectable. Absent if unknown. */
  connectable?: boolean;
}

/** A service of a recorded device. */
export interface RecordedService {
  /** The service's UUID. */
  uuid: string;
  /** The characteristics that were discovered, in the device's order. */
  characteristics: RecordedCharacteristic[];
  /** The included (secondary) services. Only one level is replayed. */
  includes?: RecordedService[];
}

/** A characteristic of a recorded device. */
export interface RecordedCharacteristic {
  /** The characteristic's UUID. */
  uuid: string;
  /** The handle of the value: 1 to 0xffff. `RecordingTransport` assigns sequential handles, which are not the device's. */
  handle: number;
  /** The operations that the characteristic supports. */
  properties: Property[];
  /** The descriptors that were discovered. */
  descriptors?: { uuid: string; handle: number }[];
}

/** A characteristic whose service a capture does not identify. Set `service` and `uuid` to resolve it. */
export interface UnresolvedAttribute extends Omit<RecordedCharacteristic, 'uuid'> {
  /** The UUID of its service. If absent, `replay` uses a placeholder. */
  service?: string;
  /** The characteristic's UUID. If absent, `replay` uses a placeholder that starts with the handle. */
  uuid?: string;
}

/** One operation or connection event. In a capture, a `subscribe` or `unsubscribe` follows its descriptor `write`. */
export interface RecordedEvent {
  /** Milliseconds since the start of the recording. A write has the time of its request, and a read that of its response. */
  at: number;
  /** The type of the event. An indication is recorded as a `notification`. */
  kind: 'read' | 'write' | 'notification' | 'subscribe' | 'unsubscribe' | 'connect' | 'disconnect';
  /** The handle of the value or descriptor. Required except for `connect` and `disconnect`. */
  handle?: number;
  /** The complete value, in hex. Absent if the characteristic was `secret`, or if a read was rejected. */
  hex?: string;
  /** True for a write without response. */
  withoutResponse?: boolean;
  /** The ATT error code with which the device rejected the request: 1 to 0xff. */
  attCode?: number;
  /** The `BleError` code of a rejected request, if the platform gave no ATT error code. */
  error?: 'not-permitted' | 'pairing-required' | 'permission-denied' | 'refused';
}
