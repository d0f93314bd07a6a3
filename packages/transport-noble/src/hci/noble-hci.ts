import { ignore } from 'blueproxy/transport';
import type { Bearer } from '../att/bearer.ts';
import { patchHciHost } from '../binding/hci-host.ts';
import { isKernelSocket } from '../binding/kernel-socket.ts';
import type { Noble } from '../binding/noble-api.ts';
import { assertPrivateMembers } from '../binding/private-api-check.ts';
import type { WithBindings } from '../binding/types.ts';
import { ConditionWaiter } from '../util/condition-waiter.ts';
import { DBM_UNAVAILABLE } from '../util/conversions.ts';
import { type SendAcl, installFairAclQueue } from './acl-buffers.ts';
import { type HciReport, interceptReports } from './advertising-reports.ts';
import { ControllerMonitor, READ_RSSI_OPCODE } from './controller-monitor.ts';
import { HciBearer } from './hci-bearer.ts';
import { type UpdateParameters, createParameterUpdater } from './parameter-updates.ts';
import {
  ACL_STREAM_MEMBERS,
  BINDINGS_MEMBERS,
  GATT_MEMBERS,
  HCI_MEMBERS,
  type AclStream,
  type Hci,
  type HciBindings,
} from './private-api.ts';

const HARDWARE_FAILURE_REASON = 0x03;
const MAX_CANCEL_RETRY_COUNT = 10;
const CANCEL_RETRY_INTERVAL_MS = 50;
/** A device id is an address in hexadecimal. */
const DEVICE_ID_LENGTH = 12;

export interface NobleHciEvents {
  /** The socket cannot be created, or the process lacks permission to use it. */
  onSocketError(error: Error): void;
  /** Called for every advertising report, including those that noble stores without emitting 'discover'. */
  onReport(id: string, report: HciReport): void;
  /** Receives the HCI status of the latest command that enabled or disabled scanning. */
  onScanStatus(status: number): void;
  /** The controller has lost its scan and its pending connection, although the adapter is powered on. */
  onControllerReset(): void;
}

/** Patches noble's HCI binding, and exposes the adapter state that noble's public API hides. */
export class NobleHci {
  readonly #bindings: HciBindings;
  readonly #hci: Hci;
  readonly #stopHost: () => void;
  readonly #monitor: ControllerMonitor;
  readonly #updateParameters: UpdateParameters;
  readonly #sendAcl: SendAcl;
  readonly #aclWaiter = new ConditionWaiter();
  readonly #connectWaiter = new ConditionWaiter();
  /** The links that this transport may disconnect. */
  readonly #claimedStreams = new WeakSet<AclStream>();
  #pendingScanCommandCount = 0;
  #isStopped = false;

  /**
   * Patches `noble`, normally before it starts. `onAttached` is called as soon as its HCI layer exists.
   * @throws UnsupportedVersionError if a private member is missing. With @stoprocent/noble, the call that starts noble
   * may throw it instead.
   */
  static attach(noble: Noble, events: NobleHciEvents, onAttached: (hci: NobleHci) => void): void {
    const bindings = (noble as WithBindings<HciBindings>)._bindings;
    assertPrivateMembers('noble', bindings, BINDINGS_MEMBERS);
    if (bindings._hci) {
      assertPrivateMembers('noble', bindings._hci, HCI_MEMBERS);
      onAttached(new NobleHci(bindings, bindings._hci, events));
      return;
    }
    // @stoprocent/noble creates its HCI layer and starts it in one call, so intercept the assignment.
    Object.defineProperty(bindings, '_hci', {
      get: () => null,
      set(hci: Hci) {
        assertPrivateMembers('noble', hci, HCI_MEMBERS);
        Object.defineProperty(bindings, '_hci', { value: hci, writable: true });
        onAttached(new NobleHci(bindings, hci, events));
      },
    });
  }

  private constructor(bindings: HciBindings, hci: Hci, events: NobleHciEvents) {
    this.#bindings = bindings;
    this.#hci = hci;
    this.#stopHost = patchHciHost(hci, events.onSocketError, () => this.#monitor.resetController());
    this.#updateParameters = createParameterUpdater(hci, this.#aclWaiter);
    this.#monitor = new ControllerMonitor(
      hci,
      {
        onReset: () => {
          events.onControllerReset();
          this.clearControllerState();
        },
        onLinkMissing: (handle) => this.#removeLinkByHandle(handle),
      },
      () => this.isRawSocket,
    );

    // noble adopts the links of other programs, and disconnects every link when it stops or the process exits.
    const originalDisconnect = hci.disconnect.bind(hci);
    hci.disconnect = (handle) => {
      if (this.#claimedStreams.has(bindings._aclStreams[handle]!)) originalDisconnect(handle);
    };

    this.#sendAcl = installFairAclQueue(hci, this.#aclWaiter.notifyAll);
    interceptReports(hci, bindings, events.onReport);
    hci.on('leConnComplete', () => queueMicrotask(this.#connectWaiter.notifyAll));

    // noble disables scanning before it enables it, and mistakes the first response for the result of the second command.
    const originalSetScanEnabled = hci.setScanEnabled.bind(hci);
    hci.setScanEnabled = (...args) => {
      this.#pendingScanCommandCount++;
      originalSetScanEnabled(...args);
    };
    hci.on('leScanEnableSet', (status: number) => {
      if (this.#pendingScanCommandCount === 0) return;
      this.#pendingScanCommandCount--;
      if (this.#pendingScanCommandCount === 0) events.onScanStatus(status);
    });

    // noble reports the RSSI field of a failed Read RSSI, usually 0 dBm, as a measurement.
    const originalProcessComplete = hci.processCmdCompleteEvent.bind(hci);
    hci.processCmdCompleteEvent = (opcode, status, result) => {
      if (this.#monitor.handleCommandComplete(opcode, status, result)) return;
      const isFailedRssiRead = opcode === READ_RSSI_OPCODE && status !== 0;
      const correctedResult = isFailedRssiRead ? Buffer.of(...result.subarray(0, 2), DBM_UNAVAILABLE) : result;
      originalProcessComplete(opcode, status, correctedResult);
    };

    // noble starts its own MTU exchange right after it stores a link's `Gatt`, even on the links of other programs.
    bindings._gatts = new Proxy(bindings._gatts, {
      set: (gatts, key, gatt: object) => Reflect.set(gatts, key, Object.assign(gatt, { exchangeMtu: ignore })),
    });
  }

  /**
   * Whether noble uses the kernel's raw socket. There, the kernel shares every link, and the addon blocks the event
   * loop while it waits for a device to connect.
   */
  get isRawSocket(): boolean {
    return isKernelSocket(this.#hci._socket) && !this.#hci._userChannel;
  }

  /** Allows noble to disconnect the current link to device `id`. */
  claimLink(id: string): void {
    const stream = this.#bindings._aclStreams[this.#bindings._handles[id]!];
    if (stream) this.#claimedStreams.add(stream);
  }

  /**
   * Takes over the link to device `id`. Call it from noble's 'connect' event, before any packet arrives.
   * @throws UnsupportedVersionError if a private member of the link's objects is missing.
   */
  createBearer(id: string): Bearer {
    const handle = this.#bindings._handles[id]!;
    const gatt = this.#bindings._gatts[handle];
    const stream = this.#bindings._aclStreams[handle];
    assertPrivateMembers('noble', gatt, GATT_MEMBERS);
    assertPrivateMembers('noble', stream, ACL_STREAM_MEMBERS);
    this.claimLink(id);
    const context = {
      hci: this.#hci,
      isShared: this.isRawSocket,
      sendAcl: this.#sendAcl,
      aclWaiter: this.#aclWaiter,
      updateParameters: this.#updateParameters,
    };
    return new HciBearer(context, handle, gatt, stream);
  }

  /** After a rejected command or a restart, @stoprocent/noble keeps its scanning flags set, and ignores scan calls. */
  clearScanState({ discardPendingCommands = false } = {}): void {
    if (discardPendingCommands) this.#pendingScanCommandCount = 0;
    if (!('_isScanning' in this.#bindings)) return;
    this.#bindings._isScanning = false;
    this.#bindings._isScanningStarted = false;
  }

  /**
   * Call after noble's `cancelConnect`. Resolves when another connection attempt can start. The cancel command is
   * repeated, because @stoprocent/noble resets the controller before it connects, and an early cancel arrives first.
   * @returns Whether the controller has confirmed the cancellation.
   */
  async waitUntilConnectCancelled(): Promise<boolean> {
    const isCancelled = (): boolean => this.#isStopped || !this.#bindings._pendingConnectionUuid;
    for (let retryCount = 0; retryCount < MAX_CANCEL_RETRY_COUNT; retryCount++) {
      if (await this.#connectWaiter.waitUntil(isCancelled, CANCEL_RETRY_INTERVAL_MS)) return true;
      this.#hci.cancelConnect();
    }
    this.#clearPendingConnects();
    return false;
  }

  /** Removes noble's record of a link whose disconnection the controller will never report. */
  removeLink(id: string): void {
    const handle = this.#bindings._handles[id];
    if (handle !== undefined) this.#removeLinkByHandle(handle);
  }

  /** Call when the adapter is lost or reset. @abandonware/noble would retain its links and its pending connection. */
  clearControllerState(): void {
    for (const key of Object.keys(this.#bindings._handles)) {
      if (key.length === DEVICE_ID_LENGTH) this.removeLink(key);
    }
    this.#clearPendingConnects();
    this.clearScanState({ discardPendingCommands: true });
    this.#monitor.clearPendingResets();
  }

  stop(): void {
    this.#isStopped = true;
    this.#monitor.stop();
    this.#hci._aclConnections.clear();
    this.#aclWaiter.notifyAll();
    this.#connectWaiter.notifyAll();
    const { onSigIntBinded } = this.#bindings;
    if (onSigIntBinded) process.off('SIGINT', onSigIntBinded);
    try {
      this.#bindings.onExit?.();
    } finally {
      this.#stopHost();
    }
  }

  #removeLinkByHandle(handle: number): void {
    this.#hci._aclQueue = this.#hci._aclQueue.filter((packet) => packet.handle !== handle);
    this.#hci._aclConnections.delete(handle);
    if (handle in this.#bindings._handles) this.#bindings.onDisconnComplete(handle, HARDWARE_FAILURE_REASON);
  }

  #clearPendingConnects(): void {
    this.#bindings._connectionQueue = [];
    this.#bindings._pendingConnectionUuid = null;
    if ('_cancelledConnectionUuid' in this.#bindings) this.#bindings._cancelledConnectionUuid = null;
    this.#hci.removeAllListeners('reset');
    this.#connectWaiter.notifyAll();
  }
}
