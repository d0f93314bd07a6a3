import { isIPv6 } from 'node:net';
import { EspHomeTransport } from 'blueproxy/esphome';
import { createInputError, toCliError } from '../cli-error.ts';
import { type ListEntry, type TableFormat, parseInlineList, readListFile } from '../input/lists.ts';
import type { TransportOptions } from './types.ts';

export interface EspHomeProxy {
  name: string;
  transport: EspHomeTransport;
}

interface ProxyConfig {
  name: string;
  host: string;
  port?: number;
  key?: string;
  /** The position of the entry, for error messages. */
  location: string;
}

export const PROXIES_VARIABLE = 'BLUEPROXY_PROXIES';
export const PROXY_KEY_VARIABLE = 'BLUEPROXY_PROXY_KEY';
const DEFAULT_PORT = 6053;
const PROXY_SYNTAX = '[name=]host[:port]';
const KEY_PATTERN = /^[a-z\d+/]{43}=?$/i;
const KEY_DESCRIPTION = "the 44 characters of the proxy's `api: encryption: key`";
/** Matches most of a key. If a key were used as a host, it would be sent to a DNS server and shown in errors. */
const PARTIAL_KEY_PATTERN = /[a-z\d+/]{32}/i;

const TABLE_FORMAT: TableFormat = {
  columns: { name: /^(proxy|name)+$/, host: /^(host(name)?|ip|(ip)?address)$/, port: /^port$/ },
  toFields({ name, host, port, key }) {
    const prefix = name && host ? `${name}=` : '';
    return [`${prefix}${host ?? name ?? ''}${port ? `:${port}` : ''}`, key];
  },
};

function parseProxyEntry({ fields, location }: ListEntry): ProxyConfig {
  const [nameAndAddress = '', key, ...extraFields] = fields;
  const [, name, address = ''] = /^(?:([\p{L}\p{N}_.-]{1,64})=)?(.*)$/u.exec(nameAndAddress)!;
  const [host, port] = isIPv6(address)
    ? [address]
    : (/^(\[[^\]]+\]|[\w.-]+)(?::(\d+))?$/.exec(address)?.slice(1) ?? []);
  if (!host || extraFields.length > 0 || PARTIAL_KEY_PATTERN.test(nameAndAddress)) {
    throw createInputError(`${location} is not ${PROXY_SYNTAX}, with a space before any key`);
  }
  if (key !== undefined && !KEY_PATTERN.test(key)) {
    throw createInputError(`${location} has a key that is not ${KEY_DESCRIPTION}`);
  }
  return { name: name ?? address, host, port: port ? Number(port) : undefined, key, location };
}

/** Returns a string that is equal for two entries with the same host and port. Its space keeps it distinct from names. */
function getEndpointId({ host, port = DEFAULT_PORT }: ProxyConfig): string {
  return `${host.toLowerCase()} ${port}`;
}

/** Resolves one `--proxy` value to a configured proxy with its key, by name or endpoint, or else to a new proxy. */
function resolveProxyOption(entry: ListEntry, configured: ProxyConfig[]): ProxyConfig {
  if (entry.fields.length > 1 || PARTIAL_KEY_PATTERN.test(entry.fields[0]!)) {
    const sources = `--proxies-file, ${PROXIES_VARIABLE} or ${PROXY_KEY_VARIABLE}`;
    throw createInputError(
      `--proxy takes ${PROXY_SYNTAX} and no key, because other users can see arguments. Use ${sources}`,
    );
  }
  const namedProxy = configured.find(({ name }) => name === entry.fields[0]);
  if (namedProxy) return namedProxy;
  const requested = parseProxyEntry(entry);
  return { ...requested, key: configured.find((config) => getEndpointId(config) === getEndpointId(requested))?.key };
}

/** Creates a transport for each proxy that the options or the environment select. None is opened yet. */
export async function selectProxies({ proxy, proxiesFile, takeOver }: TransportOptions): Promise<EspHomeProxy[]> {
  const entries =
    proxiesFile === undefined
      ? parseInlineList(process.env[PROXIES_VARIABLE] ?? '', PROXIES_VARIABLE)
      : await readListFile(proxiesFile, 'proxies file', TABLE_FORMAT);
  const configured = entries.map(parseProxyEntry);
  const selected = proxy
    ? parseInlineList(proxy.join(), '--proxy').map((entry) => resolveProxyOption(entry, configured))
    : configured;
  // `--proxy "$UNSET"` in a script must not silently select the local adapter.
  if (proxy && selected.length === 0) throw createInputError('--proxy is empty');
  const defaultKey = process.env[PROXY_KEY_VARIABLE]?.trim() || undefined;
  if (selected.length > 0 && defaultKey && !KEY_PATTERN.test(defaultKey)) {
    throw createInputError(`${PROXY_KEY_VARIABLE} is not ${KEY_DESCRIPTION}`);
  }

  const usedIds = new Set<string>();
  return selected.map((config) => {
    const { name, host, port, key = defaultKey, location } = config;
    const endpointId = getEndpointId(config);
    // A proxy serves one client at a time, so two transports for the same proxy would displace each other.
    if (usedIds.has(name) || usedIds.has(endpointId))
      throw createInputError(`${location} has a duplicate name or host`);
    usedIds.add(name).add(endpointId);
    try {
      return { name, transport: new EspHomeTransport({ host, port, encryptionKey: key, takeOver }) };
    } catch (error) {
      throw createInputError(`${location} cannot be used: ${toCliError(error).message}`);
    }
  });
}
