import { ATT } from 'blueproxy/transport';
import { CHANNEL } from '../att/bearer.ts';
import { ATT_HEADER_BYTES, COMMAND_FLAG, OPCODE, encodeErrorResponse, encodePdu } from '../att/pdu.ts';
import { patchHciHost } from '../binding/hci-host.ts';
import { type HciSocketClass, createWriteOnlySocketClass, isKernelSocket } from '../binding/kernel-socket.ts';
import { assertPrivateMembers } from '../binding/private-api-check.ts';
import type { WithBindings } from '../binding/types.ts';
import { ConditionWaiter } from '../util/condition-waiter.ts';
import type { Bleno, ConnectionHandle } from './bleno-api.ts';
import { BINDINGS_MEMBERS, type BlenoBindings, GATT_MEMBERS, HCI_MEMBERS } from './private-api.ts';

const INVALID_PDU_CODE = 0x04;
const PAIRING_REQUEST = 0x01;
/** Pairing Failed, with the reason Pairing Not Supported. */
const PAIRING_NOT_SUPPORTED = Buffer.of(0x05, 0x05);
const WRITE_RESPONSE = Buffer.of(OPCODE.write + 1);

export type UpdateType = 'notify' | 'indicate';
/** Sends one notification or indication. */
export type SendValue = (value: Buffer) => void;

/** Emitted on a bleno characteristic when a central writes its Client Characteristic Configuration descriptor (CCCD). */
export const CCCD_WRITE_EVENT = 'cccdWrite';
export type CccdWriteListener = (
  connection: ConnectionHandle,
  cccdValue: number,
  senders: Record<UpdateType, SendValue>,
  respond: (attCode: number) => void,
) => void;

interface BlenoHciEvents {
  /** The socket cannot be created, or the process lacks permission to use it. */
  onSocketError(error: Error): void;
  /** A central has confirmed an indication. */
  onConfirmation(connection: ConnectionHandle): void;
}

/** Patches bleno's HCI binding, and exposes the state that bleno's public API hides. */
export class BlenoHci {
  readonly #bindings: BlenoBindings;
  readonly #stopHost: () => void;
  readonly #aclWaiter = new ConditionWaiter();

  /**
   * Patches `bleno`, before it starts.
   * @throws UnsupportedVersionError if a private member is missing.
   */
  constructor(bleno: Bleno, events: BlenoHciEvents) {
    const bindings = (bleno as WithBindings<BlenoBindings>)._bindings;
    assertPrivateMembers('bleno', bindings, BINDINGS_MEMBERS);
    const { _hci: hci, _gatt: gatt } = bindings;
    assertPrivateMembers('bleno', hci, HCI_MEMBERS);
    assertPrivateMembers('bleno', gatt, GATT_MEMBERS);
    this.#bindings = bindings;
    this.#stopHost = patchHciHost(hci, events.onSocketError);
    if (hci.BluetoothHciSocket && isKernelSocket(hci._socket)) {
      hci.BluetoothHciSocket = createWriteOnlySocketClass(hci.BluetoothHciSocket as HciSocketClass);
    }

    const originalPushQueue = hci.pushAclOutQueue.bind(hci);
    hci.pushAclOutQueue = () => {
      originalPushQueue();
      this.#aclWaiter.notifyAll();
    };

    const originalOnAclData = bindings.onAclDataPkt.bind(bindings);
    bindings.onAclDataPkt = (connection, cid, data) => {
      try {
        if (cid === CHANNEL.security) this.#handleSecurityPacket(connection, data);
        else originalOnAclData(connection, cid, data);
      } catch {
        // Drop the packet. bleno does not validate lengths, so any central could crash the process with a short one.
      }
    };

    const originalHandleRequest = gatt.handleRequest.bind(gatt);
    gatt.handleRequest = (request, connection) => {
      const opcode = request[0]!;
      try {
        if (opcode === OPCODE.confirmation) events.onConfirmation(connection);
        else if (!this.#tryHandleDescriptorWrite(request, connection)) originalHandleRequest(request, connection);
      } catch {
        if (!(opcode & COMMAND_FLAG)) gatt.send(encodeErrorResponse(opcode, 0, INVALID_PDU_CODE), connection);
      }
    };
  }

  getMtu(connection: ConnectionHandle): number | undefined {
    return this.#bindings._gatt._connections.get(connection)?.mtu;
  }

  isEncrypted(connection: ConnectionHandle): boolean {
    return !!this.#bindings._gatt._connections.get(connection)?.aclStream?.encrypted;
  }

  /** bleno's public `disconnect` treats handle 0, which many controllers assign, as "every central". */
  disconnect(connection: ConnectionHandle): void {
    this.#bindings._hci.disconnect(connection);
  }

  /** Sets the Device Name characteristic, whose default value would disclose the machine's host name. */
  setDeviceName(name: string): void {
    this.#bindings._gatt.updateName(name);
  }

  /** Resolves when every packet for `connection` has been passed to the controller. */
  waitUntilFlushed(connection: ConnectionHandle): Promise<unknown> {
    const hci = this.#bindings._hci;
    return this.#aclWaiter.waitUntil(() => !hci._aclOutQueue.some(({ handle }) => handle === connection));
  }

  /** Resolves when the centrals have acknowledged every packet, or after `timeoutMs`. */
  waitUntilDelivered(timeoutMs: number): Promise<unknown> {
    const hci = this.#bindings._hci;
    const isDelivered = (): boolean =>
      hci._aclOutQueue.length === 0 && !Object.values(hci._handleAclsInProgress).some(Boolean);
    return this.#aclWaiter.waitUntil(isDelivered, timeoutMs);
  }

  /** Removes bleno's record of every link, when the controller will never report the disconnections. */
  removeAllLinks(): void {
    Object.assign(this.#bindings._hci, { _aclOutQueue: [], _handleAclsInProgress: {} });
    for (const connection of this.#bindings._connections.keys()) this.#bindings.onDisconnComplete(connection);
    this.#aclWaiter.notifyAll();
  }

  stop(): void {
    this.removeAllLinks();
    this.#stopHost();
  }

  /** bleno's Security Manager never receives its packets. Unless the kernel pairs instead, a central would wait 30 s. */
  #handleSecurityPacket(connection: ConnectionHandle, data: Buffer): void {
    const { _hci: hci, _gatt: gatt } = this.#bindings;
    const canKernelPair = isKernelSocket(hci._socket) && !hci._userChannel;
    if (data[0] !== PAIRING_REQUEST || canKernelPair) return;
    gatt._connections.get(connection)?.aclStream?.write(CHANNEL.security, PAIRING_NOT_SUPPORTED);
  }

  /**
   * bleno accepts every write to a CCCD without calling a handler first, and rejects writes to all other descriptors.
   * @returns False if bleno should handle `request`.
   */
  #tryHandleDescriptorWrite(request: Buffer, connection: ConnectionHandle): boolean {
    if (request[0] !== OPCODE.write && request[0] !== OPCODE.writeCommand) return false;
    const gatt = this.#bindings._gatt;
    const handle = request.readUInt16LE(1);
    const entry = gatt._handles[handle];
    if (entry?.type !== 'descriptor') return false;
    const data = request.subarray(ATT_HEADER_BYTES);
    const respond = (attCode: number): void => {
      if (request[0] !== OPCODE.write) return;
      gatt.send(attCode ? encodeErrorResponse(OPCODE.write, handle, attCode) : WRITE_RESPONSE, connection);
    };
    if (entry.uuid !== '2902') return entry.attribute.emit('writeRequest', connection, data, 0, false, respond);
    if (data.length !== 2) {
      respond(ATT.invalidAttributeValueLength);
      return true;
    }
    // bleno places the CCCD directly after the characteristic value.
    const valueHandle = handle - 1;
    const senders: Record<UpdateType, SendValue> = {
      notify: (value) => gatt.send(encodePdu(OPCODE.notification, [valueHandle], value), connection),
      indicate: (value) => gatt.send(encodePdu(OPCODE.indication, [valueHandle], value), connection),
    };
    return entry.attribute.emit(CCCD_WRITE_EVENT, connection, data.readUInt16LE(0), senders, (attCode: number) => {
      if (!attCode) entry.values?.set(connection, data);
      respond(attCode);
    });
  }
}
