import { ignore, messageOf } from 'blueproxy/transport';
import { BleError, type LinkSettings } from 'blueproxy';
import { PARAMETERS_BY_PRIORITY } from '../att/connection-parameters.ts';
import type { NoblePeripheral } from '../binding/noble-api.ts';
import { canCancelConnect } from '../binding/noble-internals.ts';
import { ConditionWaiter } from '../util/condition-waiter.ts';
import { NobleLink } from './noble-link.ts';
import type { NobleContext } from './types.ts';

/** How long to wait for a cancellation on the native bindings, some of which never confirm it. */
const CANCEL_TIMEOUT_MS = 250;
// noble's error messages end with the HCI status.
const CONNECTION_LIMIT_SUFFIX = '(0x9)';
const CONNECTION_NOT_ESTABLISHED_SUFFIX = '(0x3e)';

/** The 'connect' listener of each peripheral whose cancelled attempt can still succeed. */
const orphanListeners = new WeakMap<NoblePeripheral, (error?: unknown) => void>();

function createConnectError(cause: unknown): BleError {
  const causeMessage = messageOf(cause);
  if (causeMessage.endsWith(CONNECTION_LIMIT_SUFFIX)) {
    const hint = 'Close a connection, or set maxConnections';
    return new BleError('connection-limit', 'The adapter has reached its connection limit', { cause, hint });
  }
  return new BleError('connect-failed', `The connection failed: ${causeMessage}`, {
    cause,
    ...(causeMessage.endsWith(CONNECTION_NOT_ESTABLISHED_SUFFIX) && { transient: true }),
  });
}

/** One attempt to connect to a device through noble. */
export class ConnectAttempt {
  hasStarted = false;
  readonly #context: NobleContext;
  readonly #peripheral: NoblePeripheral;
  readonly #settings: LinkSettings;
  readonly #waiter = new ConditionWaiter();
  #bindingState: 'idle' | 'connecting' | 'cancelling' = 'idle';
  #link?: NobleLink;
  #error?: BleError;

  constructor(context: NobleContext, peripheral: NoblePeripheral, settings: LinkSettings) {
    this.#context = context;
    this.#peripheral = peripheral;
    this.#settings = settings;
  }

  /** Settles when noble has stopped connecting. It resolves despite `cancel` if the link was established first. */
  async run(): Promise<NobleLink> {
    if (this.#error) throw this.#error;
    const peripheral = this.#peripheral;
    peripheral.off('connect', orphanListeners.get(peripheral) ?? ignore);
    peripheral.on('connect', this.#handleConnect).on('disconnect', this.#handleDisconnect);
    try {
      this.#start();
      await this.#waiter.waitUntil(() => this.#bindingState !== 'connecting');
      const canStillConnect = this.#bindingState === 'cancelling' && !(await this.#waitUntilCancelled());
      if (this.#link) return this.#link;
      if (peripheral.state === 'connecting') peripheral.state = 'disconnected';
      if (canStillConnect) this.#disconnectLateLink();
      throw this.#error;
    } finally {
      peripheral.off('connect', this.#handleConnect).off('disconnect', this.#handleDisconnect);
    }
  }

  /** Cancels noble's pending connection, and makes `run` reject with `error`. */
  cancel(error: BleError): void {
    this.#error ??= error;
    if (this.#bindingState !== 'connecting') return;
    const { noble } = this.#context;
    this.#bindingState = 'cancelling';
    this.#waiter.notifyAll();
    try {
      if (canCancelConnect(noble)) noble.cancelConnect(this.#peripheral.id);
      else this.#peripheral.disconnect();
    } catch {
      // noble throws if it has lost its adapter, which has ended the attempt.
    }
  }

  #start(): void {
    this.hasStarted = true;
    this.#bindingState = 'connecting';
    try {
      // On a raw socket, noble also adopts the links that other programs have created.
      if (this.#peripheral.state === 'connected') this.#handleConnect();
      else if (this.#context.bindingType !== 'hci') this.#peripheral.connect();
      else this.#peripheral.connect(PARAMETERS_BY_PRIORITY[this.#settings.connectionPriority ?? 'default']);
    } catch (error) {
      this.#handleConnect(error);
    }
  }

  /** Resolves with whether the attempt has certainly ended, which only an HCI controller can confirm. */
  async #waitUntilCancelled(): Promise<boolean> {
    if (this.#context.hci) return this.#context.hci.waitUntilConnectCancelled();
    await this.#waiter.waitUntil(() => this.#bindingState === 'idle', CANCEL_TIMEOUT_MS);
    return false;
  }

  /** Nothing else would close a link that the cancelled attempt establishes later. */
  #disconnectLateLink(): void {
    const listener = (error?: unknown): void => {
      if (!error) this.#disconnect();
    };
    orphanListeners.set(this.#peripheral, listener);
    this.#peripheral.once('connect', listener);
  }

  #disconnect(): void {
    try {
      this.#context.hci?.claimLink(this.#peripheral.id);
      this.#peripheral.disconnect();
    } catch {
      // The binding has stopped, which has closed the link.
    }
  }

  readonly #handleDisconnect = (): void => {
    if (this.#bindingState === 'cancelling') this.#bindingState = 'idle';
    this.#waiter.notifyAll();
  };

  readonly #handleConnect = (error?: unknown): void => {
    this.#bindingState = 'idle';
    this.#waiter.notifyAll();
    if (error) {
      this.#error ??= createConnectError(error);
      return;
    }
    try {
      this.#link = new NobleLink(this.#context, this.#peripheral, this.#settings);
    } catch (linkError) {
      this.#error = linkError as BleError;
      this.#disconnect();
    }
  };
}
