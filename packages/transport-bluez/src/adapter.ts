import { BleError, type Link, type LinkEvents, type AdvertisingReport } from 'blueproxy';
import { abortedBy, canonicalId, untilAborted } from 'blueproxy/transport';
import type { Daemon } from './daemon.ts';
import { isEarlyLinkLoss, createNotFoundError } from './connect.ts';
import { hasRemovableCache } from './device-cache.ts';
import { Discovery } from './discovery.ts';
import { toBleError, isObjectGone } from './errors.ts';
import { BluezLink } from './link.ts';
import { createAdvertisingReport } from './advertising-report.ts';
import type { DefaultAgent } from './default-agent.ts';

/**
 * The number of consecutive early link losses that indicates a lost bond. A device without its bond closes every link
 * immediately, and BlueZ reports no reason. A weak signal has the same effect, but only occasionally.
 */
const MAX_EARLY_LINK_LOSS_COUNT = 3;
const LOST_BOND_MESSAGE = 'The device closes every link immediately, which suggests that it has lost its bond';

/** One adapter of one bluetoothd process. */
export class Adapter {
  readonly discovery: Discovery;
  /** The links that have not been released, keyed by device path. */
  readonly #links = new Map<string, BluezLink>();
  /** Incremented by `terminateLinks`, so that a `connect` call that was waiting at the time fails. */
  #generation = 0;
  readonly #busAddress: string;
  readonly daemon: Daemon;
  readonly path: string;
  readonly #agent: DefaultAgent;

  constructor(busAddress: string, daemon: Daemon, path: string, agent: DefaultAgent) {
    this.#busAddress = busAddress;
    this.daemon = daemon;
    this.path = path;
    this.#agent = agent;
    this.discovery = new Discovery({ busAddress, daemon, path });
  }

  /** Lists connected devices, which do not advertise. Devices without GATT services, such as headphones, are omitted. */
  listConnectedDevices(): AdvertisingReport[] {
    const { objects } = this.daemon;
    return objects
      .listDescendants(this.path, 'Device1')
      .filter(
        ([path, { Connected, ServicesResolved }]) =>
          (Connected || ServicesResolved) && objects.listDescendants(path, 'GattService1').length > 0,
      )
      .map(([, device]) => createAdvertisingReport(device));
  }

  async connect(id: string, events: LinkEvents, signal: AbortSignal): Promise<Link> {
    const generation = this.#generation;
    for (let attemptCount = 1; ; attemptCount++) {
      const path = await untilAborted(this.#prepareDevice(id, signal), signal).catch((error: unknown) => {
        throw signal.aborted ? abortedBy(signal) : toBleError('connect-failed', 'Connecting failed', error);
      });
      if (this.#generation !== generation) throw new BleError('connect-failed', 'The adapter was turned off or closed');
      if (!path) throw createNotFoundError();
      const link = this.#createLink(path, events);
      try {
        await link.open(signal);
        return link;
      } catch (cause) {
        if (!isEarlyLinkLoss(cause) || !this.daemon.objects.get('Device1', path)?.Paired) throw cause;
        if (attemptCount === MAX_EARLY_LINK_LOSS_COUNT) {
          const hint = 'Call `unpair`, then pair again';
          throw new BleError('pairing-required', LOST_BOND_MESSAGE, { cause, reason: 'stale-bond', hint });
        }
      }
    }
  }

  async isPaired(id: string): Promise<boolean> {
    const path = this.#findDevicePath(id);
    try {
      return path !== undefined && (await this.daemon.fetchProperties('Device1', path)).Paired;
    } catch (error) {
      if (isObjectGone(error)) return false;
      throw toBleError('adapter-unavailable', 'Reading the bond state failed', error);
    }
  }

  async unpair(id: string): Promise<void> {
    const path = this.#findDevicePath(id);
    if (!path || !(await this.isPaired(id))) return;
    await this.daemon.removeDevice(path).catch((error) => {
      if (!isObjectGone(error)) throw toBleError('pairing-failed', 'Removing the bond failed', error);
    });
  }

  /** Closes every link, and resolves when all are released. If `error` is given, it is reported as a link loss. */
  terminateLinks(error?: BleError): Promise<unknown> {
    this.#generation++;
    const links = [...this.#links.values()];
    for (const link of links) link.terminate(error);
    return Promise.all(links.map((link) => link.released));
  }

  /**
   * Discards the attribute table that bluetoothd has cached for the device, where that is possible.
   * @returns The device's path, or undefined if a scan must discover the device first.
   */
  async #prepareDevice(id: string, signal: AbortSignal): Promise<string | undefined> {
    const path = this.#findDevicePath(id);
    if (!path) return undefined;
    // Wait for the previous link's release, or bluetoothd would reuse the link that it is about to close.
    await this.#links.get(path)?.released;
    signal.throwIfAborted();
    try {
      if (!(await hasRemovableCache(this.daemon, path))) return path;
      await this.daemon.removeDevice(path);
    } catch (error) {
      if (!isObjectGone(error)) throw error;
    }
    await this.discovery.waitForDevice(id, signal);
    return this.#findDevicePath(id);
  }

  #createLink(path: string, events: LinkEvents): BluezLink {
    const link = new BluezLink({ busAddress: this.#busAddress, daemon: this.daemon, path }, this.#agent, events);
    this.#links.set(path, link);
    void link.released.then(() => this.#links.get(path) === link && this.#links.delete(path));
    return link;
  }

  /** Pairing replaces a private `Address` with the identity address, but the path keeps the former. Either may match. */
  #findDevicePath(id: string): string | undefined {
    const entry = this.daemon.objects.listDescendants(this.path, 'Device1').find(([path, { Address }]) => {
      const pathAddress = path.slice(path.lastIndexOf('dev_') + 'dev_'.length).replaceAll('_', ':');
      return canonicalId(Address) === id || canonicalId(pathAddress) === id;
    });
    return entry?.[0];
  }
}
