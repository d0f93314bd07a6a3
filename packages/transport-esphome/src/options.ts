import { isIPv6 } from 'node:net';
import { checkDuration, invalid } from 'blueproxy/transport';

/** The options of an `EspHomeTransport`. */
export interface EspHomeOptions {
  /** The proxy's host name or IP address, without a port. */
  host: string;
  /** The TCP port of the proxy's API. Default: 6053. */
  port?: number;
  /** The value of `api: encryption: key` in the proxy's YAML, in base64. With a key, nothing is sent in plaintext. */
  encryptionKey?: string;
  /**
   * The inactivity timeout in milliseconds. If the proxy sends nothing for this long, not even a response to a ping, the
   * connection is closed and its links are lost. Minimum: 100. Default: 7000.
   */
  silenceTimeout?: number;
  /**
   * If true, the transport claims the proxy even while another client, such as Home Assistant, has links on it, and ends
   * those links. Default: false, with which the state is `'unauthorized'` until all slots have been free for 150 s.
   */
  takeOver?: boolean;
}

/** The validated options, with defaults applied. */
export interface ProxyConfig {
  readonly host: string;
  readonly port: number;
  readonly key?: Buffer;
  readonly inactivityTimeoutMs: number;
  readonly takeOver: boolean;
  /** Names the proxy in messages, such as "the proxy at hall.local:6053". */
  readonly label: string;
}

const OPTION_NAMES = ['host', 'port', 'encryptionKey', 'silenceTimeout', 'takeOver'];
const HOST_NAME_PATTERN = /^[\w.-]{1,253}$/;
const KEY_PATTERN = /^[A-Za-z\d+/]{43}=?$/;
const DEFAULT_PORT = 6053;
const DEFAULT_INACTIVITY_TIMEOUT_MS = 7000;
const MIN_INACTIVITY_TIMEOUT_MS = 100;

/** Throws `invalid-argument`. The messages quote no value, because a key may have been passed as another option. */
export function parseOptions(options: EspHomeOptions): ProxyConfig {
  if (!options || typeof options !== 'object') {
    throw invalid("options must be an object, such as { host: 'hall.local' }");
  }
  // Ignoring a misspelled `encryptionKey` would select plaintext.
  const unknownName = Object.keys(options).find((name) => !OPTION_NAMES.includes(name));
  if (unknownName) throw invalid(`Unknown option "${unknownName}": the options are ${OPTION_NAMES.join(', ')}`);

  const { port = DEFAULT_PORT, encryptionKey, silenceTimeout, takeOver = false } = options;
  const host = typeof options.host === 'string' ? options.host.replace(/^\[(.*)\]$/, '$1') : '';
  if (!HOST_NAME_PATTERN.test(host) && !isIPv6(host)) {
    throw invalid('host must be a host name or an IP address, with no scheme, port or path');
  }
  if (!Number.isInteger(port) || port < 1 || port > 0xffff) throw invalid('port must be an integer from 1 to 65535');
  const isValidKey = typeof encryptionKey === 'string' && KEY_PATTERN.test(encryptionKey.trim());
  if (encryptionKey !== undefined && !isValidKey) {
    throw invalid("encryptionKey must be the proxy's `api: encryption: key`: 32 bytes in base64 (44 characters)");
  }
  const inactivityTimeoutMs = checkDuration('silenceTimeout', silenceTimeout, DEFAULT_INACTIVITY_TIMEOUT_MS);
  if (inactivityTimeoutMs < MIN_INACTIVITY_TIMEOUT_MS) {
    throw invalid(`silenceTimeout must be at least ${MIN_INACTIVITY_TIMEOUT_MS} ms`);
  }
  if (typeof takeOver !== 'boolean') throw invalid('takeOver must be a boolean');
  return {
    host,
    port,
    key: encryptionKey === undefined ? undefined : Buffer.from(encryptionKey.trim(), 'base64'),
    inactivityTimeoutMs,
    takeOver,
    label: `the proxy at ${isIPv6(host) ? `[${host}]` : host}:${port}`,
  };
}
