import { ignore, messageOf, startTimer } from 'blueproxy/transport';
import { Bus, DBUS, type IncomingMessage, isBusError } from './bus.ts';
import { Daemon } from './daemon.ts';
import { DefaultAgent } from './default-agent.ts';
import { HINTS, toBusOpenError } from './error-hints.ts';

const BLUEZ = 'org.bluez';
const RECONNECT_DELAY_MS = 1000;

/** A usable bluetoothd with this process's agent, or the reason that there is none. */
export type DaemonStatus =
  { daemon: Daemon; agent: DefaultAgent } | { daemon?: undefined; isDenied: boolean; hint: string };

const monitorsByAddress = new Map<string, SystemMonitor>();

/**
 * Monitors the bus and bluetoothd, either of which can appear or disappear at any time. All transports of this process
 * share one monitor and its connection, because bluetoothd repeats each notification for each subscribed connection.
 */
export class SystemMonitor {
  /** Undefined until the first daemon has been looked up and loaded. */
  status?: DaemonStatus;
  #bus?: Bus;
  #daemon?: Daemon;
  /** Settles when the objects of the latest owner of the name `org.bluez` have been loaded. */
  #daemonLoad?: Promise<void>;
  #opened?: Promise<void>;
  #stopReconnectTimer = ignore;
  readonly #listeners = new Set<() => void>();
  readonly #address: string;

  private constructor(address: string) {
    this.#address = address;
  }

  /**
   * Returns the monitor of the bus at `address`, which stays connected until each `listener` has been passed to `release`.
   * @param listener - Called when `status` or an adapter changes.
   */
  static acquire(address: string, listener: () => void): SystemMonitor {
    const monitor = monitorsByAddress.get(address) ?? new SystemMonitor(address);
    monitorsByAddress.set(address, monitor);
    monitor.#listeners.add(listener);
    return monitor;
  }

  /** Whether the name `org.bluez` has an owner. */
  get isDaemonRunning(): boolean {
    return this.#daemon !== undefined;
  }

  /** Connects, unless another transport has, and resolves when `status` is current. */
  async open(): Promise<void> {
    try {
      await (this.#opened ? this.#opened.then(() => this.findDaemon()) : (this.#opened = this.#connect()));
    } catch (error) {
      throw toBusOpenError(this.#address, error);
    }
  }

  /** Looks up the owner of `org.bluez`, and loads its objects unless the current daemon is usable. */
  async findDaemon(): Promise<void> {
    const previousLoad = this.#daemonLoad;
    const name = await this.#bus!.callBusDaemon<string>('GetNameOwner', BLUEZ).catch((error: unknown) => {
      if (!isBusError(error, 'NameHasNoOwner')) throw error;
    });
    // A `NameOwnerChanged` signal that arrived during the call may be newer than this reply.
    if (this.#daemonLoad === previousLoad && !this.status?.daemon) this.#switchDaemon(name || undefined);
    await this.#daemonLoad;
  }

  release(listener: () => void): void {
    if (!this.#listeners.delete(listener) || this.#listeners.size > 0) return;
    monitorsByAddress.delete(this.#address);
    this.#stopReconnectTimer();
    this.#bus?.close();
  }

  async #connect(): Promise<void> {
    let isOpen = false;
    const bus = new Bus(this.#address, {
      onSignal: (signal) => this.#handleSignal(signal),
      onMethodCall: (call) =>
        this.status?.daemon
          ? this.status.agent.handleRequest(call)
          : Promise.reject(new Error('No agent is registered')),
      onClose: () => isOpen && this.#handleBusLoss(),
    });
    this.#bus = bus;
    try {
      await bus.ready;
      await Promise.all([
        bus.callBusDaemon('AddMatch', `type='signal',sender='${DBUS}',member='NameOwnerChanged',arg0='${BLUEZ}'`),
        bus.callBusDaemon('AddMatch', `type='signal',sender='${BLUEZ}'`),
      ]);
      await this.findDaemon();
      isOpen = true;
    } catch (error) {
      bus.close();
      throw error;
    }
  }

  #handleSignal(signal: IncomingMessage): void {
    if (signal.sender !== DBUS) this.#daemon?.handleSignal(signal);
    else if (signal.member === 'NameOwnerChanged') this.#switchDaemon(String(signal.body[2]) || undefined);
  }

  #switchDaemon(name: string | undefined, unavailableHint = HINTS.noDaemon): void {
    this.#daemonLoad = this.#loadDaemon(name, unavailableHint);
    this.#daemonLoad.catch(ignore);
  }

  async #loadDaemon(name: string | undefined, unavailableHint: string): Promise<void> {
    const daemon = name ? new Daemon(this.#bus!, name) : undefined;
    this.#daemon = daemon;
    if (!daemon) return this.#setStatus({ isDenied: false, hint: unavailableHint });
    const loadError = await daemon.loadObjects().then(ignore, (error: unknown) => error);
    if (isBusError(loadError, 'Disconnected')) throw loadError;
    // The status must be final when the load of any caller resolves.
    if (daemon !== this.#daemon) return this.#daemonLoad;
    if (loadError) {
      const isDenied = isBusError(loadError, 'AccessDenied');
      const hint = isDenied ? HINTS.denied : `bluetoothd does not respond (${messageOf(loadError)}). Restart it.`;
      return this.#setStatus({ isDenied, hint });
    }
    daemon.objects.watch(({ kind }) => kind === 'Adapter1' && this.#notifyListeners());
    this.#setStatus({ daemon, agent: new DefaultAgent(daemon) });
  }

  #handleBusLoss(): void {
    const scheduleReconnect = (): void => {
      if (this.#listeners.size === 0) return;
      this.#stopReconnectTimer = startTimer(RECONNECT_DELAY_MS, () => void this.#connect().catch(scheduleReconnect));
    };
    scheduleReconnect();
    this.#switchDaemon(undefined, HINTS.busLost);
  }

  #setStatus(status: DaemonStatus): void {
    this.status = status;
    this.#notifyListeners();
  }

  #notifyListeners(): void {
    for (const listener of this.#listeners) listener();
  }
}
