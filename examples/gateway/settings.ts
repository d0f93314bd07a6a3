// Validates the environment variables that README.md lists. The process exits at the first invalid one.
import { type SettingName, environment, exitWithSettingError } from './environment.ts';

const BROKER_URL_PATTERN = /^(mqtt|ws)s?:\/\/([\w.-]+|\[[\da-fA-F:]+\])(:\d{1,5})?(\/[^@\s]*)?$/;
/** A Bluetooth address, or a UUID on macOS. */
const ID_PATTERN = String.raw`[\da-f]{2}(?:[:-]?[\da-f]{2}){5}|[\da-f]{8}(?:-?[\da-f]{4}){6}`;
const PROXY_KEY_PATTERN = String.raw`[a-z\d+/]{43}=?`;
/** A host that contains 32 consecutive base64 characters is a misplaced key, which must not be sent to a DNS server. */
const PROXY_PATTERN = String.raw`(?!\S*[a-z\d+/]{32})(?:([\w.-]+)=)?([\w.-]+|\[[\da-f:]+\])(?::(\d{1,5}))?(?:\s+(${PROXY_KEY_PATTERN}))?`;
const EXPECTED_IDS = 'the ids that `blueproxy scan` shows, separated by commas';
const LOCAL_ADAPTER_LINK_COUNT = 5;
const PROXY_LINK_COUNT = 3;

/** @param expected - Describes a valid value, for the error message. */
function readString(name: SettingName, pattern: RegExp, expected: string, defaultValue = ''): string {
  const value = environment[name]?.trim() || defaultValue;
  return pattern.test(value) ? value : exitWithSettingError(name, expected);
}

/** Returns the capture groups of `entryPattern` for each entry of a list. */
function readList(
  name: SettingName,
  separator: RegExp,
  entryPattern: string,
  expected: string,
): (string | undefined)[][] {
  const entries = (environment[name] ?? '').split(separator).map((entry) => entry.trim());
  const pattern = new RegExp(`^${entryPattern}$`, 'i');
  return entries.filter(Boolean).map((entry) => pattern.exec(entry)?.slice(1) ?? exitWithSettingError(name, expected));
}

/** Reads a number of seconds, and returns it in milliseconds. */
function readDurationMs(name: SettingName, defaultSeconds: string): number {
  return 1000 * Number(readString(name, /^(?=.*[1-9])\d{1,6}(\.\d+)?$/, 'a number of seconds above 0', defaultSeconds));
}

/** The default is false. */
function readBoolean(name: SettingName): boolean {
  return /^(true|yes|on|1)$/i.test(readString(name, /^(true|false|yes|no|on|off|1|0|)$/i, 'true or false'));
}

/** U+FFFD replaces a byte that could not be decoded, so the broker would reject a credential that contains it. */
function readCredential(name: SettingName): string | undefined {
  const value = environment[name];
  if (value?.includes('\ufffd')) exitWithSettingError(name, 'valid Unicode text: save the settings as UTF-8');
  return value || undefined;
}

const normalizeId = (id = ''): string => id.replace(/[:-]/g, '').toLowerCase();

const defaultProxyKey = readString(
  'PROXY_KEY',
  new RegExp(`^(${PROXY_KEY_PATTERN})?$`, 'i'),
  "the proxies' encryption key, which has 44 characters",
);
const proxies = readList(
  'PROXIES',
  /[,\n]/,
  PROXY_PATTERN,
  'comma-separated [name=]host[:port] entries, each optionally followed by a space and its key',
).map(([name, host, port = '6053', key]) => ({
  name: name ?? `${host}:${port}`,
  options: { host: host!.toLowerCase(), port: Number(port), encryptionKey: key ?? (defaultProxyKey || undefined) },
}));
const transport = readString('TRANSPORT', /^(noble|bluez|)$/i, 'noble or bluez').toLowerCase();
/** With proxies, the local adapter is used only if TRANSPORT is set. */
const usesLocalAdapter = proxies.length === 0 || transport !== '';
const defaultLinkCount = (usesLocalAdapter ? LOCAL_ADAPTER_LINK_COUNT : 0) + PROXY_LINK_COUNT * proxies.length;
const broadcasterEntries = readList(
  'BROADCASTERS',
  /[,\s]/,
  `(${ID_PATTERN})(?:=([\\da-f]{32}))?`,
  `${EXPECTED_IDS}, with id=key for a sensor that encrypts`,
);

export const settings = {
  name: readString('GATEWAY_NAME', /^[\w-]+$/, 'a name of letters, digits, - and _ that no other gateway has'),
  sensorIds: [...new Set(readList('SENSORS', /[,\s]/, `(${ID_PATTERN})`, EXPECTED_IDS).map(([id]) => normalizeId(id)))],
  /** Maps the id of each broadcaster to its encryption key, if it has one. */
  broadcasters: new Map(broadcasterEntries.map(([id, key]) => [normalizeId(id), key])),
  /** Empty if the library selects the transport. */
  transport,
  proxies,
  takeOver: readBoolean('TAKE_OVER'),
  allowUnconfirmedWrites: readBoolean('ALLOW_UNCONFIRMED_WRITES'),
  brokerUrl: readString('MQTT_URL', BROKER_URL_PATTERN, 'a URL like mqtt://host:1883, with no user name or password'),
  credentials: { username: readCredential('MQTT_USERNAME'), password: readCredential('MQTT_PASSWORD') },
  maxLinkCount: Number(
    readString('MAX_LINKS', /^[1-9]\d{0,3}$/, 'an integer from 1 to 9999', String(defaultLinkCount)),
  ),
  /** Proxies count their own slots, so with proxies the central gets a limit only if MAX_LINKS is set. */
  shouldLimitLinks: proxies.length === 0 || Boolean(environment.MAX_LINKS?.trim()),
  pollIntervalMs: readDurationMs('POLL_SECONDS', '60'),
  timeoutMs: readDurationMs('TIMEOUT_SECONDS', '30'),
  inactivityTimeoutMs: readDurationMs('SILENCE_SECONDS', '600'),
};

if (settings.sensorIds.length + broadcasterEntries.length === 0) exitWithSettingError('SENSORS', EXPECTED_IDS);
const hasDuplicateBroadcaster = settings.broadcasters.size < broadcasterEntries.length;
if (hasDuplicateBroadcaster || settings.sensorIds.some((id) => settings.broadcasters.has(id))) {
  exitWithSettingError('BROADCASTERS', 'unique ids that are not also in SENSORS');
}
const namesAndAddresses = [
  transport,
  ...proxies.flatMap(({ name, options }) => [name, `${options.host} ${options.port}`]),
];
if (new Set(namesAndAddresses).size < namesAndAddresses.length) {
  exitWithSettingError('PROXIES', 'a list without duplicate names or addresses');
}
if (!URL.canParse(settings.brokerUrl)) exitWithSettingError('MQTT_URL', 'a URL with a valid host and port');
// With a password and no user name, the MQTT client would stop before connecting, and report no error.
if (settings.credentials.password && !settings.credentials.username) {
  exitWithSettingError('MQTT_USERNAME', 'the user name for MQTT_PASSWORD');
}
