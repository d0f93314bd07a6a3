import { type EspHomeOptions, EspHomeTransport } from 'blueproxy/esphome';
import { PoolTransport } from 'blueproxy/pool';
import { invalid, warnUnknownOptions } from 'blueproxy/transport';
import { LocalTransport } from './local-transport.ts';

/** The options of {@link createTransport}. */
export interface CreateTransportOptions {
  /**
   * The ESPHome proxies to use instead of this machine's adapter. Each key is the proxy's name in scan results and errors.
   * Default: none.
   */
  proxies?: Record<string, EspHomeOptions> | undefined;
  /** The `takeOver` option of each proxy that does not set its own. Default: false. */
  takeOver?: boolean | undefined;
  /** The option of `NobleTransport`, which only has an effect on Windows. Default: false. */
  allowUnconfirmedWrites?: boolean | undefined;
}

/**
 * Creates the transport for this machine: BlueZ on Linux if bluetoothd is running, and otherwise noble. With
 * `options.proxies`, it creates a pool of those proxies instead. Nothing is opened until a central uses the transport.
 *
 * ```ts
 * import { CentralManagerProxy } from 'blueproxy';
 * import { createTransport } from 'blueproxy/node';
 *
 * await using central = new CentralManagerProxy(createTransport());
 * const strap = await central.find({ services: ['180d'] });
 * ```
 * @throws BleError `invalid-argument` if `options.proxies` is empty, or an option has an invalid value.
 */
export function createTransport(options?: CreateTransportOptions & { proxies?: undefined }): LocalTransport;
/** Creates a pool of `options.proxies`. */
export function createTransport(options: CreateTransportOptions & { proxies: object }): PoolTransport;
/** Creates a pool if `options.proxies` is defined, and otherwise the transport for this machine's adapter. */
export function createTransport(options?: CreateTransportOptions): LocalTransport | PoolTransport;
export function createTransport(options: CreateTransportOptions = {}): LocalTransport | PoolTransport {
  if (typeof options !== 'object' || options === null) throw invalid('options must be an object or undefined');
  warnUnknownOptions('createTransport', options, { proxies: true, takeOver: true, allowUnconfirmedWrites: true });
  const { proxies, takeOver = false, allowUnconfirmedWrites = false } = options;
  if (typeof takeOver !== 'boolean' || typeof allowUnconfirmedWrites !== 'boolean') {
    throw invalid('takeOver and allowUnconfirmedWrites must be booleans');
  }
  if (proxies === undefined) return new LocalTransport(allowUnconfirmedWrites);

  const entries = Object.entries(proxies ?? {});
  if (Array.isArray(proxies) || entries.length === 0 || entries.some(([, proxy]) => typeof proxy?.host !== 'string')) {
    throw invalid("proxies must map at least one name to a proxy's options, such as { hall: { host: 'hall.local' } }");
  }
  const createProxy = (proxy: EspHomeOptions): EspHomeTransport =>
    new EspHomeTransport({ ...proxy, takeOver: proxy.takeOver ?? takeOver });
  return new PoolTransport(Object.fromEntries(entries.map(([name, proxy]) => [name, createProxy(proxy)])));
}
