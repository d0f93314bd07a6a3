import { type AdvertiseOptions, type Profile, type Property, codecs, defineCharacteristic, uuid } from 'blueproxy';

const createUuid = (shortId: number): string =>
  `b1e9${shortId.toString(16).padStart(4, '0')}-7c0f-4e5a-9d3b-6f2a8c41d07e`;

export const MAIN_SERVICE = createUuid(0x100);
/** Contains two characteristics with the same UUID. */
export const DUPLICATE_CHARACTERISTICS_SERVICE = createUuid(0x200);
/** Occurs twice in the table. */
export const DUPLICATE_SERVICE = createUuid(0x300);
export const SHORT_UUID_SERVICE = uuid('fff8');
export const USER_DESCRIPTION = { uuid: '2901', text: 'Stored value' };
export const WRITABLE_DESCRIPTOR = createUuid(0x900);

// The ATT application error codes of `profile.rejecting`.
export const READ_ERROR_CODE = 0x80;
export const WRITE_ERROR_CODE = 0x81;
export const SUBSCRIBE_ERROR_CODE = 0x82;

/** The value that `profile.notifying` sends when `profile.unresponsive` has received a write. */
export const WRITE_RECEIVED_MARKER = 0xaa;

/** The first byte of a write to `profile.control`. */
export const COMMAND = {
  /** Notifies the values 0, 1, 2 and so on. The second byte is their count. */
  notify: 1,
  /** Like `notify`, but with indications. */
  indicate: 2,
  /** Notifies the same value twice, then an empty value, then one that fills the packet. */
  notifyEdgeCases: 3,
  /** Stores the writer's session in `sessionsByToken`. The remaining bytes are the token. */
  captureSession: 4,
};

const defineTestCharacteristic = <P extends Property>(
  service: string,
  shortId: number,
  properties: P[],
  options = {},
) => defineCharacteristic({ service, uuid: createUuid(shortId), properties, ...options });

const { struct, uint8, uint16, uint32 } = codecs;

// The UUIDs are not in ascending order, so that a list sorted by UUID differs from one in handle order.
export const profile = {
  /** Stores the written value. Its initial value is 42. */
  stored: defineTestCharacteristic(MAIN_SERVICE, 0x101, ['read', 'write']),
  /** Responds to every request with an application error. */
  rejecting: defineTestCharacteristic(MAIN_SERVICE, 0x102, ['read', 'write', 'notify']),
  /** Responds with Read Not Permitted and Write Not Permitted. */
  forbidden: defineTestCharacteristic(MAIN_SERVICE, 0x103, ['read', 'write']),
  /** Never responds. */
  unresponsive: defineTestCharacteristic(MAIN_SERVICE, 0x104, ['read', 'write']),
  control: defineTestCharacteristic(MAIN_SERVICE, 0x105, ['write']),
  notifying: defineTestCharacteristic(MAIN_SERVICE, 0x106, ['read', 'notify']),
  indicating: defineTestCharacteristic(MAIN_SERVICE, 0x107, ['indicate']),
  /** Notifies 1 and 2 as soon as it is subscribed to. */
  notifyingOnSubscribe: defineTestCharacteristic(MAIN_SERVICE, 0x108, ['notify']),
  /** Logs the first byte of each written packet. A read returns the log. */
  packetLog: defineTestCharacteristic(MAIN_SERVICE, 0x109, ['read', 'writeWithoutResponse']),
  /** The state of the link and the server, as the device sees it. */
  status: defineCharacteristic({
    service: MAIN_SERVICE,
    uuid: createUuid(0x001),
    properties: ['read'],
    codec: struct({ mtu: uint16, subscriberCount: uint8, descriptorValue: uint8, receivedByteCount: uint32 }),
  }),
  firstDuplicate: defineTestCharacteristic(DUPLICATE_CHARACTERISTICS_SERVICE, 0x201, ['read']),
  secondDuplicate: defineTestCharacteristic(DUPLICATE_CHARACTERISTICS_SERVICE, 0x201, ['read'], { index: 1 }),
  inFirstService: defineTestCharacteristic(DUPLICATE_SERVICE, 0x301, ['read']),
  inSecondService: defineTestCharacteristic(DUPLICATE_SERVICE, 0x301, ['read'], { serviceIndex: 1 }),
  shortUuid: defineCharacteristic({ service: SHORT_UUID_SERVICE, uuid: 'fff7', properties: ['read'] }),
  encrypted: defineTestCharacteristic(SHORT_UUID_SERVICE, 0x401, ['read']),
  authenticated: defineTestCharacteristic(SHORT_UUID_SERVICE, 0x402, ['read']),
};

/** In an included service. It is served only on request, because not every peripheral stack supports those. */
export const included = defineTestCharacteristic(createUuid(0x500), 0x501, ['read'], { includedIn: MAIN_SERVICE });
/** Never served. */
export const absent = defineTestCharacteristic(createUuid(0x600), 0x601, ['read']);

/** Every characteristic that the cases access, for platforms on which services must be declared in advance. */
export const conformanceProfile: Profile = { ...profile, included, absent };

/** The company identifier 0xffff is reserved for tests. */
export const MANUFACTURER = { id: 0xffff, data: [1, 0, 0xfe] };
export const SERVICE_DATA = [0x80, 0];

/** The advertisement that the conformance device must send. */
export const conformanceAdvertisement: AdvertiseOptions = {
  name: 'Conformance',
  services: [MAIN_SERVICE],
  manufacturerData: new Map([[MANUFACTURER.id, Uint8Array.from(MANUFACTURER.data)]]),
  serviceData: new Map([[SHORT_UUID_SERVICE, Uint8Array.from(SERVICE_DATA)]]),
};
