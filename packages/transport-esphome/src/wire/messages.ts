// The message ids, field numbers and enumerations of ESPHome's native API (api.proto) that the transport uses.

export const MESSAGE = {
  helloRequest: 1,
  helloResponse: 2,
  loginRequest: 3,
  loginResponse: 4,
  /** Ends the API connection, not a Bluetooth link. Either side may send it. */
  disconnectRequest: 5,
  disconnectResponse: 6,
  pingRequest: 7,
  pingResponse: 8,
  deviceInfoRequest: 9,
  deviceInfoResponse: 10,
  /** Subscribes to advertisements, which also makes the client the proxy's owner. */
  subscribeRequest: 66,
  deviceRequest: 68,
  /** The state of the link to one device. The proxy also sends it unsolicited. */
  connectionResponse: 69,
  servicesRequest: 70,
  servicesResponse: 71,
  servicesDoneResponse: 72,
  readRequest: 73,
  readResponse: 74,
  writeRequest: 75,
  readDescriptorRequest: 76,
  writeDescriptorRequest: 77,
  notifyRequest: 78,
  notification: 79,
  slotsRequest: 80,
  /** The slot counts. The proxy also sends it when they change. */
  slotsResponse: 81,
  gattError: 82,
  writeResponse: 83,
  notifyResponse: 84,
  pairResponse: 85,
  unpairResponse: 86,
  unsubscribeRequest: 87,
  clearCacheResponse: 88,
  advertisements: 93,
  scannerState: 126,
  scanModeRequest: 127,
  linkParametersRequest: 145,
  linkParametersResponse: 146,
  capabilitiesRequest: 149,
  capabilitiesResponse: 150,
} as const;

/** The field numbers, by the name of their message or nested message. */
export const FIELD = {
  /** In every message about a device. */
  address: 1,
  /** In every message about an attribute, and in `service`, `characteristic` and `descriptor`. */
  handle: 2,
  /** In `service`, `characteristic` and `descriptor`: two 64-bit integers, the high half first. */
  uuid: 1,

  helloRequest: { clientName: 1, majorVersion: 2, minorVersion: 3 },
  helloResponse: { majorVersion: 1, minorVersion: 2 },
  loginResponse: { isPasswordInvalid: 1 },
  deviceInfoResponse: { name: 2, version: 4, featureFlags: 15 },
  capabilitiesResponse: { bluetooth: 1 },
  bluetoothCapabilities: { featureFlags: 1 },
  subscribeRequest: { flags: 1 },
  advertisements: { reports: 1 },
  report: { rssi: 2, addressType: 3, data: 4 },
  scannerState: { state: 1, mode: 2 },
  scanModeRequest: { mode: 1 },
  slotsResponse: { free: 1, limit: 2, addresses: 3 },
  deviceRequest: { type: 2, hasAddressType: 3, addressType: 4 },
  connectionResponse: { isConnected: 2, mtu: 3, error: 4 },
  /** `unpairResponse` and `clearCacheResponse` have the same fields. */
  pairResponse: { isSuccess: 2, error: 3 },
  servicesResponse: { services: 2 },
  service: { characteristics: 3, shortUuid: 4 },
  characteristic: { properties: 3, descriptors: 4, shortUuid: 5 },
  descriptor: { shortUuid: 3 },
  readResponse: { data: 3 },
  writeRequest: { withResponse: 3, data: 4 },
  writeDescriptorRequest: { data: 3 },
  notifyRequest: { enable: 3 },
  notification: { data: 3 },
  gattError: { error: 3 },
  linkParametersRequest: { minInterval: 2, maxInterval: 3, latency: 4, timeout: 5 },
  linkParametersResponse: { error: 2 },
} as const;

/** The messages that settle a request on a link. */
export const LINK_RESPONSE_IDS: ReadonlySet<number> = /* @__PURE__ */ new Set([
  MESSAGE.servicesDoneResponse,
  MESSAGE.readResponse,
  MESSAGE.gattError,
  MESSAGE.writeResponse,
  MESSAGE.notifyResponse,
  MESSAGE.pairResponse,
  MESSAGE.linkParametersResponse,
]);

/** The `type` of a `deviceRequest`. */
export const REQUEST_TYPE = {
  disconnect: 1,
  pair: 2,
  unpair: 3,
  connectCached: 4,
  connect: 5,
  clearCache: 6,
} as const;

/** The bits of `featureFlags`. */
export const FEATURE = {
  connections: 2,
  /** The request types `connect` and `connectCached`. */
  connectTypes: 4,
  pairing: 8,
  cacheClearing: 16,
  rawAdvertisements: 32,
  scannerState: 64,
  linkParameters: 128,
} as const;

/** The `state` of a `scannerState`. */
export const SCANNER_STATE = { running: 2, failed: 3 } as const;

/** The `mode` of a `scannerState` or a `scanModeRequest`. */
export const SCAN_MODE = { passive: 0, active: 1 } as const;

/** The `error` of a `gattError` if the proxy has no link to the address, or if that link is congested. */
export const NOT_CONNECTED_ERROR = -1;
/** The `error` of a `gattError` for a write command that was queued, and has made the link congested. */
export const CONGESTED_ERROR = 143;

/** Converts a 48-bit address to a peripheral id of 12 hex digits. */
export const formatAddress = (address: number): string => address.toString(16).padStart(12, '0');

/** Converts a canonical peripheral id to a 48-bit address. Returns `undefined` if the id is not an address. */
export function parseAddress(id: string): number | undefined {
  return /^[\da-f]{12}$/.test(id) ? parseInt(id, 16) : undefined;
}
