import { BleError, type Link, type LinkEvents, type PairingAgent, type RemoteService, uuid } from 'blueproxy';
import { LinkGuard, abortedBy, ignore, onAbort, shortUuid, untilAborted } from 'blueproxy/transport';
import { Attributes } from './attributes.ts';
import type { Target } from './daemon.ts';
import { connectDevice, isEarlyLinkLoss } from './connect.ts';
import { isRemovable } from './device-cache.ts';
import { Notifications } from './notifications.ts';
import type { ObjectChange } from './object-cache.ts';
import { ImplicitPairing } from './implicit-pairing.ts';
import { createPairingLinkLossError, pairDevice } from './explicit-pairing.ts';
import { Requests } from './requests.ts';
import { TableMonitor } from './table-monitor.ts';
import type { DefaultAgent } from './default-agent.ts';

/** The services that bluetoothd does not expose to its clients: GAP, HID and Scan Parameters. */
const RESERVED_SERVICES = new Set(['1800', '1812', '1813']);
/** The services of the profiles that the system itself uses a link for: HID over GATT, classic HID and audio. */
const SYSTEM_PROFILES = new Set(['1812', '1124', '110b']);
const SERVICE_CHANGED = '2a05';

/** The open links of all centrals in this process. */
const openLinks = new Set<BluezLink>();

/** One connection to a device, from the start of the attempt until bluetoothd has released the link. */
export class BluezLink implements Link {
  readonly pairsByItself = true;
  readonly maxUnflushedWrites = 64;
  /** Resolves when the link has been released, so that a new one to the same device can be opened. */
  readonly released: Promise<void>;
  readonly #guard = new LinkGuard({ lost: (error) => this.#isOpen && this.#events.lost(error) });
  readonly #table = new TableMonitor(this.#guard, () => this.#events.servicesChanged());
  readonly #pairing: ImplicitPairing;
  readonly #requests: Requests;
  readonly #attributes: Attributes;
  readonly #notifications: Notifications;
  #isOpen = false;
  /** Which side started the pairing that a `pair` call is waiting for. */
  #pairingInitiator?: 'transport' | 'bluetoothd';
  #hasPaired = false;
  #ownsConnection = false;
  /** Whether the device was connected before this link was opened. */
  #wasConnected = false;
  /** Whether the link was closed on request, and not because of an error. */
  #isClosedNormally = false;
  readonly #target: Target;
  readonly #agent: DefaultAgent;
  readonly #events: LinkEvents;

  constructor(target: Target, agent: DefaultAgent, events: LinkEvents) {
    this.#target = target;
    this.#agent = agent;
    this.#events = events;
    const { daemon, path } = target;
    this.#pairing = new ImplicitPairing(path, events, (error) => this.#guard.lose(error));
    this.#requests = new Requests(daemon, this.#guard, this.#pairing, agent);
    this.#notifications = new Notifications(daemon, this.#requests);
    this.#attributes = new Attributes(daemon, path, this.#requests, this.#notifications, (operation) =>
      this.#guard.run(operation),
    );
    const stopWatching = daemon.objects.watch((change) => this.#handleChange(change));
    this.released = new Promise((resolve) => {
      onAbort(this.#guard.signal, () => {
        stopWatching();
        resolve(this.#releaseResources());
      });
    });
  }

  get mtu(): number | undefined {
    return this.#attributes.mtu;
  }

  async open(signal: AbortSignal): Promise<void> {
    const removeAbortListener = onAbort(signal, () => this.#guard.lose(abortedBy(signal)));
    const device = this.#target.daemon.objects.get('Device1', this.#target.path);
    this.#wasConnected = Boolean(device?.Connected || device?.ServicesResolved);
    try {
      const linkSignal = this.#guard.signal;
      const setOwnership = (ownsConnection: boolean): void => {
        this.#ownsConnection = ownsConnection;
      };
      const connect = () =>
        this.#guard.run(() =>
          connectDevice(this.#target, linkSignal, setOwnership, () => this.#subscribeToServiceChanged()),
        );
      this.#attributes.mtu = await this.#guard.run(() => this.#agent.addClient(this.#pairing, connect));
      linkSignal.throwIfAborted();
      this.#isOpen = true;
      this.#requests.isLinkOpen = true;
      openLinks.add(this);
    } catch (error) {
      this.#guard.end();
      throw (isEarlyLinkLoss(error) && this.#pairing.pairingError) || error;
    } finally {
      removeAbortListener();
    }
  }

  services(requestedUuid?: string): Promise<RemoteService[]> {
    return this.#guard.run(async () => {
      const listServices = () =>
        this.#attributes.listPrimaryServices().filter((service) => !requestedUuid || service.uuid === requestedUuid);
      await this.#table.waitUntilSettled(() => listServices().length > 0);
      const services = listServices();
      if (!requestedUuid || services.length > 0 || !RESERVED_SERVICES.has(shortUuid(requestedUuid))) return services;
      const { UUIDs = [] } = this.#target.daemon.objects.get('Device1', this.#target.path) ?? {};
      if (!UUIDs.map(uuid).includes(requestedUuid)) return [];
      const message = `bluetoothd reserves the service ${shortUuid(requestedUuid)} for its own use`;
      throw new BleError('unsupported', message, { hint: 'Use NobleTransport' });
    });
  }

  async pair(prompts: PairingAgent, signal: AbortSignal): Promise<void> {
    this.#guard.signal.throwIfAborted();
    const pairingController = new AbortController();
    const listenerRemovers = [signal, this.#guard.signal].map((source) =>
      onAbort(source, () => pairingController.abort(source.reason)),
    );
    // The device may have requested pairing on connection, in which case the prompts are already handling it.
    const activePairing = this.#pairing.joinActivePairing();
    this.#pairingInitiator = activePairing ? 'bluetoothd' : 'transport';
    try {
      if (activePairing) await untilAborted(activePairing, pairingController.signal);
      else this.#pairing.handleBonded(await pairDevice(this.#target, prompts, pairingController.signal));
      this.#hasPaired = true;
    } catch (error) {
      // After a failed pairing the link may be lost within seconds. Closing it gives the next attempt a stable link.
      this.#guard.lose(
        signal.aborted ? new BleError('disconnected', 'The link was closed to stop pairing') : (error as BleError),
      );
      throw error;
    } finally {
      this.#pairingInitiator = undefined;
      for (const removeListener of listenerRemovers) removeListener();
    }
  }

  flush(): Promise<void> {
    return this.#attributes.flushWrites();
  }

  disconnect(): Promise<void> {
    this.terminate();
    return this.released;
  }

  /** Closes the link. If `error` is given, it is reported to the core as a link loss. */
  terminate(error?: BleError): void {
    this.#isClosedNormally = !error;
    if (error) this.#guard.lose(error);
    else this.#guard.end();
  }

  /** Does nothing if bluetoothd's cache cannot be removed, because closing the link would then correct nothing. */
  async #subscribeToServiceChanged(): Promise<void> {
    const { daemon, path } = this.#target;
    const [characteristicPath] =
      daemon.objects
        .listDescendants(path, 'GattCharacteristic1')
        .find(([, { UUID }]) => shortUuid(uuid(UUID)) === SERVICE_CHANGED) ?? [];
    const canRemoveCache = (): boolean => isRemovable(daemon.objects.get('Device1', path));
    if (!characteristicPath || !canRemoveCache()) return;
    const onIndication = (): void => {
      if (this.#isOpen && canRemoveCache()) this.#table.handleIndication();
    };
    // Some devices indicate whenever it is enabled. That indication arrives before the response to the flush.
    await this.#guard
      .run(() => this.#notifications.subscribe(characteristicPath, onIndication, this.#table).then(() => this.flush()))
      .catch(ignore);
  }

  #handleChange({ kind, path, type, values }: ObjectChange): void {
    if (kind === 'Device1' && path === this.#target.path) {
      // `pairDevice` uses a separate bus connection, so this signal may arrive before or after it resolves.
      if (values.Paired && this.#pairingInitiator !== 'transport' && !this.#hasPaired) this.#pairing.handleBonded();
      if (this.#isOpen && (type === 'removed' || values.Connected === false)) this.#handleLinkLoss();
    }
    if (!this.#isOpen || !path.startsWith(`${this.#target.path}/`)) return;
    if (type === 'changed') {
      if (kind !== 'GattCharacteristic1') return;
      if (values.MTU) this.#attributes.mtu = values.MTU;
      if (values.Notifying === false) {
        this.#notifications.takeOverSession(path).catch((error: BleError) => this.#guard.lose(error));
      }
      return;
    }
    this.#table.handleObjectChange();
  }

  #handleLinkLoss(): void {
    this.#guard.lose(this.#pairingInitiator ? createPairingLinkLossError() : this.#pairing.getLinkLossError());
  }

  /**
   * Whether the link can stay up for another central or program that uses it. After a write it cannot, because the device
   * may hold this client's session or partial message, which only a disconnection discards.
   */
  #canStayConnected(): boolean {
    const { daemon, path } = this.#target;
    if (this.#isOpen && (!this.#isClosedNormally || this.#requests.hasWritten || this.#pairingInitiator)) return false;
    const { UUIDs = [] } = daemon.objects.get('Device1', path) ?? {};
    return (
      [...openLinks].some((link) => link.#target.daemon === daemon && link.#target.path === path) ||
      (this.#wasConnected && UUIDs.some((id) => SYSTEM_PROFILES.has(shortUuid(uuid(id))))) ||
      // A session outlives its link, so it is no reason to leave a connection attempt running.
      ((this.#isOpen || this.#wasConnected) && this.#notifications.hasOtherSubscriber(path))
    );
  }

  async #releaseResources(): Promise<void> {
    const { daemon, path } = this.#target;
    openLinks.delete(this);
    const shouldDisconnect = this.#ownsConnection && !this.#canStayConnected();
    const stopNotifying = this.#notifications.detach();
    this.#table.stop();
    this.#pairing.end();
    const device = daemon.objects.get('Device1', path);
    // A pairing that completes during the delay of `Disconnect` would apply the write. A user's block must not be reset.
    if (this.#requests.hasPendingWrite && device?.ServicesResolved && !device.Blocked) {
      daemon.disconnectImmediately(path, isRemovable(device)).catch(ignore);
    }
    // `Disconnect` also cancels a connection attempt. Closing the bus connection would end neither an attempt nor a link.
    if (shouldDisconnect) await daemon.call(path, 'Device1.Disconnect').catch(ignore);
    await stopNotifying();
    this.#agent.removeClient(this.#pairing);
  }
}
