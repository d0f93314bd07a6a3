export interface ProxyOptions {
  /** Default: 'new'. */
  firmware?: 'old' | 'new';
  name?: string;
  /** True for a random encryption key, or the key in base64. */
  encrypted?: boolean | string;
  /** The API password. Only old firmware has one. */
  password?: string;
  /** The number of connection slots. Default: 3. */
  slots?: number;
  /** If false, the proxy only scans. */
  active?: boolean;
  /** Overrides the feature flags that follow from the other options. 0 is an ESPHome device without a Bluetooth proxy. */
  featureFlags?: number;
  /** Whether a second subscriber replaces the owner. Firmware before July 2026 ignores it. Default: true for new firmware. */
  allowsTakeover?: boolean;
  /** Whether a write without response is acknowledged. Default: true. */
  acknowledgesCommands?: boolean;
  /** The number of packets per second that a link transmits. Default: no limit. */
  packetsPerSecond?: number;
  /** A link is congested from when more packets than this are queued until half as many are. Default: 20. */
  congestionThreshold?: number;
  /** `cache_services`: whether attribute tables are stored in flash and reused. Default: true. */
  cachesServices?: boolean;
  /** Whether a request to clear a cached table succeeds. Default: true. */
  canClearCache?: boolean;
  /** The scan mode before any client has set it. Default: 'active'. */
  scanMode?: 'active' | 'passive';
  /** Whether a request to set the scan mode has an effect. Default: true for new firmware. */
  canSetScanMode?: boolean;
  /** The number of notification registrations per link. Default: 12. */
  maxNotificationCount?: number;
  /** The duration of an attempt to connect to an absent device. Default: 20 s, and 30 s for old firmware. */
  attemptTimeoutMs?: number;
  /** The duration of connecting and of disconnecting. Default: 5 ms. */
  linkDelayMs?: number;
  /** The processing time of each received message. Default: 8 ms for old firmware, and 0 for new. */
  messageDelayMs?: number;
  /** The proxy pings a client that is idle for this long, and disconnects it after 2.5 times as long. Default: 60 s. */
  keepAliveMs?: number;
  /** The proxy reboots after this long without a client. Default: 15 minutes. */
  rebootTimeoutMs?: number;
  /** The RSSI in dBm of each device for which `setRssi` was not called, or null for out of range. Default: -60. */
  rssi?: number | null;
}

export type ProxySettings = Required<ProxyOptions> & { readonly isOldFirmware: boolean };

const FEATURE_FLAGS = { old: { active: 63, scanOnly: 33 }, new: { active: 255, scanOnly: 97 } };

export function applyDefaults(options: ProxyOptions): ProxySettings {
  const { firmware = 'new', active = true } = options;
  const isOldFirmware = firmware === 'old';
  return {
    isOldFirmware,
    firmware,
    name: 'simulated-proxy',
    encrypted: false,
    password: '',
    slots: active ? 3 : 0,
    active,
    featureFlags: FEATURE_FLAGS[firmware][active ? 'active' : 'scanOnly'],
    allowsTakeover: !isOldFirmware,
    acknowledgesCommands: true,
    packetsPerSecond: Infinity,
    congestionThreshold: 20,
    cachesServices: true,
    canClearCache: true,
    scanMode: 'active',
    canSetScanMode: !isOldFirmware,
    maxNotificationCount: 12,
    attemptTimeoutMs: isOldFirmware ? 30_000 : 20_000,
    linkDelayMs: 5,
    messageDelayMs: isOldFirmware ? 8 : 0,
    keepAliveMs: 60_000,
    rebootTimeoutMs: 900_000,
    rssi: -60,
    ...options,
  };
}
