import { ignore } from 'blueproxy/transport';
import { BleError, type Link, type LinkEvents, type LinkSettings, type RemoteService } from 'blueproxy';
import type { Bearer } from '../att/bearer.ts';
import { type ConnectionPriority, PARAMETERS_BY_PRIORITY } from '../att/connection-parameters.ts';
import { GattClient } from '../att/gatt-client.ts';
import { ATT_HEADER_BYTES } from '../att/pdu.ts';
import type { NoblePeripheral } from '../binding/noble-api.ts';
import { LinkContext } from '../native/link-context.ts';
import { NativeGattClient } from '../native/native-gatt-client.ts';
import { RequestTracker } from '../native/request-tracker.ts';
import { ConditionWaiter } from '../util/condition-waiter.ts';
import { formatHciCode, normalizeDbm } from '../util/conversions.ts';
import type { NobleContext } from './types.ts';

/** How long `disconnect` waits for the delivery of packets that the core does not flush, such as a confirmation. */
const DELIVERY_TIMEOUT_MS = 500;
/** How long `disconnect` then waits for noble's 'disconnect' event. */
const DISCONNECT_TIMEOUT_MS = 5000;
/** macOS discards a write without response when its queue is full. As on iOS, the queue holds at least this many. */
const MACOS_MAX_UNFLUSHED_WRITE_COUNT = 8;
/** How long `flush` waits on macOS and Windows if no request can confirm that the writes were transmitted. */
const WRITE_COMMAND_GRACE_MS = 250;
/** How long `open` waits for macOS or Windows to report the MTU. */
const NATIVE_MTU_TIMEOUT_MS = 500;
const ATT_TRANSACTION_TIMEOUT_MS = 30_000;
const SKIP_EXCHANGE_HINT = 'configure({ mtu: 23 }) skips the exchange';
const NO_MTU_RESPONSE_MESSAGE = 'The device has not responded to the MTU exchange';
/** The HCI reason for a link on which no packet was ever received. */
const CONNECTION_NOT_ESTABLISHED_REASON = 0x3e;

/** One connection. It is created in noble's 'connect' event, and `open` makes it ready for use. */
export class NobleLink implements Link {
  readonly watchServices?: () => Promise<void>;
  readonly readRssi?: () => Promise<number>;
  readonly setPriority?: (priority: ConnectionPriority) => Promise<void>;
  readonly maxUnflushedWrites?: number;
  readonly pairsByItself: boolean;
  readonly hasSystemDialog: boolean;
  readonly #context: NobleContext;
  readonly #peripheral: NoblePeripheral;
  readonly #initialPriority?: ConnectionPriority;
  /** On the HCI binding. */
  readonly #bearer?: Bearer;
  readonly #gatt: GattClient | NativeGattClient;
  readonly #requests = new RequestTracker((error) => this.#handleUnreachable(error));
  readonly #waiter = new ConditionWaiter();
  readonly #listeners: [string, Parameters<NoblePeripheral['on']>[1]][];
  /** Undefined until `open` completes, and again after `disconnect` or `close`. */
  #events?: LinkEvents;
  #disconnectPromise?: Promise<void>;
  #hasEnded = false;

  /** @throws UnsupportedVersionError if noble's HCI binding lacks a private member. */
  constructor(context: NobleContext, peripheral: NoblePeripheral, settings: LinkSettings) {
    const { bindingType, hci, gattCaches, devices } = context;
    const { id } = peripheral;
    this.#context = context;
    this.#peripheral = peripheral;
    this.#initialPriority = settings.connectionPriority;
    this.pairsByItself = bindingType === 'hci' || bindingType === 'mac';
    this.hasSystemDialog = bindingType === 'mac';
    if (hci) {
      const bearer = hci.createBearer(id);
      const onServicesChanged = (): void => this.#events?.servicesChanged();
      const gatt = new GattClient(bearer, gattCaches.getOrCreate(id), settings.mtu, onServicesChanged);
      this.#bearer = bearer;
      this.#gatt = gatt;
      this.watchServices = () => gatt.watchServices();
      this.setPriority = (priority) => bearer.updateConnectionParameters(PARAMETERS_BY_PRIORITY[priority]);
    } else {
      this.#gatt = new NativeGattClient(new LinkContext(context, id, this.#requests), peripheral);
    }
    if (bindingType === 'mac') this.maxUnflushedWrites = MACOS_MAX_UNFLUSHED_WRITE_COUNT;
    if (bindingType === 'mac') peripheral.mtu ??= devices.getLastMtu(id) ?? null;
    // Windows reports the MTU again for each link.
    if (bindingType === 'win') peripheral.mtu = null;
    // Windows would return the RSSI of the last advertisement, however old it is.
    if (bindingType !== 'win') this.readRssi = () => this.#readRssi();

    const handleRssi = (rssi: unknown, error: unknown): boolean =>
      this.#requests.handleResponse(peripheral, 'rssiUpdate', rssi, error);
    this.#listeners = [
      ['rssiUpdate', handleRssi],
      ['mtu', this.#waiter.notifyAll],
      ['disconnect', (reason: unknown) => this.end(this.#createLinkLossError(reason))],
    ];
    for (const [event, listener] of this.#listeners) peripheral.on(event, listener);
  }

  get mtu(): number | undefined {
    if (this.#gatt instanceof GattClient) return this.#gatt.mtu;
    const { mtu } = this.#peripheral;
    if (!mtu) return undefined;
    // macOS reports the maximum value length.
    return this.#context.bindingType === 'mac' ? mtu + ATT_HEADER_BYTES : mtu;
  }

  /** Waits until the MTU is negotiated, then starts to deliver the link's events to `events`. */
  async open(events: LinkEvents): Promise<void> {
    if (this.#gatt instanceof GattClient) {
      await this.#exchangeMtu(this.#gatt, events);
    } else if (this.#context.noble.stop) {
      // Only @stoprocent/noble, the fork that has `stop`, reports the MTU. It does so shortly after 'connect'.
      await this.#waiter.waitUntil(() => this.#hasEnded || !!this.mtu, NATIVE_MTU_TIMEOUT_MS);
    }
    if (this.#requests.hasEnded) {
      throw new BleError('connect-failed', 'The link was lost immediately after connecting', { transient: true });
    }
    // On a shared link, the kernel has connected with its own parameters.
    if (this.#initialPriority && this.#bearer?.isShared) this.setPriority?.(this.#initialPriority).catch(ignore);
    this.#events = events;
  }

  waitUntilEnded(): Promise<unknown> {
    return this.#waiter.waitUntil(() => this.#hasEnded);
  }

  services(uuid?: string): Promise<RemoteService[]> {
    return this.#gatt.discoverServices(uuid);
  }

  async flush(): Promise<void> {
    if (this.#gatt instanceof GattClient) return this.#bearer?.waitUntilDelivered();
    if (this.#context.bindingType === 'mac' && (await this.#gatt.completeRoundTrip())) return;
    await this.#waiter.waitUntil(() => this.#hasEnded, WRITE_COMMAND_GRACE_MS);
  }

  disconnect(): Promise<void> {
    this.#events = undefined;
    this.#disconnectPromise ??= this.#runDisconnect();
    return this.#disconnectPromise;
  }

  /** Ends the link without waiting, because noble is about to stop. The HCI binding disconnects as it stops. */
  close(error: BleError): void {
    this.#events = undefined;
    this.end(error);
    if (!this.#context.hci) this.#peripheral.disconnect();
  }

  /** Marks the link as ended, whether or not noble has reported a disconnection. Pending requests reject with `error`. */
  end(error: BleError): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    const peripheral = this.#peripheral;
    for (const [event, listener] of this.#listeners) peripheral.off(event, listener);
    peripheral.state = 'disconnected';
    this.#bearer?.end();
    this.#rejectRequests(error);
    this.#waiter.notifyAll();
    this.#events?.lost(error);
  }

  async #exchangeMtu(gatt: GattClient, events: LinkEvents): Promise<void> {
    const handleTimeout = (): void =>
      gatt.end(new BleError('connect-failed', NO_MTU_RESPONSE_MESSAGE, { hint: SKIP_EXCHANGE_HINT }));
    const timer = setTimeout(handleTimeout, ATT_TRANSACTION_TIMEOUT_MS);
    events.waitingFor?.(`${NO_MTU_RESPONSE_MESSAGE}; ${SKIP_EXCHANGE_HINT}`);
    try {
      await gatt.exchangeMtu();
    } catch (error) {
      const cause = error as BleError;
      if (cause.code !== 'disconnected') throw cause;
      const hint = cause.transient ? undefined : `If this happens on every connection, ${SKIP_EXCHANGE_HINT}`;
      throw new BleError('connect-failed', `${cause.message} during the MTU exchange`, {
        cause,
        transient: true,
        hint,
      });
    } finally {
      clearTimeout(timer);
    }
  }

  #rejectRequests(error: BleError): void {
    this.#requests.end(error);
    this.#gatt.end(error);
  }

  async #runDisconnect(): Promise<void> {
    const error = new BleError('disconnected', 'The link was closed');
    const hasEnded = (): boolean => this.#hasEnded;
    await this.#bearer?.waitUntilDelivered(DELIVERY_TIMEOUT_MS);
    if (this.#hasEnded) return;
    this.#rejectRequests(error);
    this.#peripheral.disconnect();
    if (await this.#waiter.waitUntil(hasEnded, DISCONNECT_TIMEOUT_MS)) return;
    this.end(error);
    this.#context.hci?.removeLink(this.#peripheral.id);
  }

  /** Windows reports a connection before it has reached the device, and no disconnection if it never does. */
  #handleUnreachable(error: BleError): void {
    const events = this.#events;
    this.disconnect().catch(ignore);
    events?.lost(error);
  }

  async #readRssi(): Promise<number> {
    const peripheral = this.#peripheral;
    const send = (): void => peripheral.updateRssi();
    const rssi = normalizeDbm(await this.#requests.sendRequest<number>(peripheral, 'rssiUpdate', send));
    if (rssi === undefined) throw new BleError('unsupported', 'The adapter cannot measure the RSSI of this link');
    return rssi;
  }

  #createLinkLossError(reason: unknown): BleError {
    const detail = typeof reason === 'number' ? ` (HCI reason ${formatHciCode(reason)})` : '';
    const wasSearchingByUuid = this.#gatt instanceof GattClient && this.#gatt.isSearchingByUuid;
    const isTransient = reason === CONNECTION_NOT_ESTABLISHED_REASON || wasSearchingByUuid;
    return new BleError('disconnected', `The link was lost${detail}`, isTransient ? { transient: true } : {});
  }
}
