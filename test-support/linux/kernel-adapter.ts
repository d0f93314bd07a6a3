import { randomBytes } from 'node:crypto';
import type { Duplex } from 'node:stream';
import { VirtualController } from '../../packages/transport-noble/test/harness/virtual-controller.ts';
import {
  COMMAND,
  PACKET,
  type PacketField,
  STATUS,
  packFields,
  encodeUint16,
} from '../../packages/transport-noble/test/harness/packets.ts';

/** Virtual devices advertise every 10 ms, which is more than an emulated processor can handle. */
const MIN_REPORT_INTERVAL_MS = 100;
/**
 * After a link loss, the kernel reconnects by itself until the transport calls `Disconnect`. A real controller is slower
 * than that call, but a virtual one is not, and Linux 6.1 loses track of a link that opens just as it is cancelled. So
 * the kernel's reconnection scan receives nothing for this long.
 */
const RECONNECT_SUPPRESSION_MS = 1000;
const DISCONNECTION_COMPLETE = 0x05;
const REMOTE_USER_TERMINATED = 0x13;
const BLUETOOTH_4_2 = 8;
/** Encryption and feature exchange. */
const LE_FEATURES = [0x09, 0, 0, 0, 0, 0, 0, 0];

/** The return parameters of the commands that change no state in this controller, by opcode. */
const FIXED_RESULTS: Record<number, PacketField[]> = {
  0x1001: [BLUETOOTH_4_2, encodeUint16(0), BLUETOOTH_4_2, encodeUint16(0xffff), encodeUint16(0)], // Read Local Version
  0x1002: [Buffer.alloc(25), [0xf7, 0xff, 0x3f, 0x0f], Buffer.alloc(35)], // Read Supported Commands: LE's of 4.0
  0x1003: [[0, 0, 0, 0, 0x60, 0, 0, 0]], // Read Local Features: LE only
  0x2003: [LE_FEATURES], // LE Read Local Features
  0x2005: [], // LE Set Random Address, which the kernel uses only to scan
  0x2007: [0], // LE Read Advertising Power
  0x200f: [16], // LE Read Accept List Size
};

/** A virtual controller with the extra commands that Linux needs and noble does not. Its host is connected by a stream. */
export class KernelAdapter extends VirtualController {
  readonly #acceptList = new Set<string>();
  readonly #lastReportAt = new WeakMap<VirtualController, number>();
  #usesAcceptList = false;
  #isUserDisconnect = false;
  #linkLostAt = -Infinity;

  /** Exchanges HCI packets with the host over `stream`, in the H4 (UART) framing. */
  attach(stream: Duplex): void {
    let pending: Buffer = Buffer.alloc(0);
    this.on('data', (packet: Buffer) => stream.write(packet));
    stream.on('data', (chunk: Buffer) => {
      pending = Buffer.concat([pending, chunk]);
      while (pending.length >= (pending[0] === PACKET.acl ? 5 : 4)) {
        const length = pending[0] === PACKET.acl ? 5 + pending.readUInt16LE(3) : 4 + pending[3]!;
        if (pending.length < length) return;
        this.write(pending.subarray(0, length));
        pending = pending.subarray(length);
      }
    });
  }

  override receiveAdvertisement(advertiser: VirtualController): void {
    const now = performance.now();
    if (this.#usesAcceptList && now - this.#linkLostAt < RECONNECT_SUPPRESSION_MS) return;
    if (now - (this.#lastReportAt.get(advertiser) ?? -Infinity) < MIN_REPORT_INTERVAL_MS) return;
    this.#lastReportAt.set(advertiser, now);
    if (!this.#usesAcceptList || this.#acceptList.has(advertiser.wireAddress.toString('hex')))
      super.receiveAdvertisement(advertiser);
  }

  override event(code: number, ...parts: PacketField[]): void {
    if (code === DISCONNECTION_COMPLETE && !this.#isUserDisconnect) this.#linkLostAt = performance.now();
    super.event(code, ...parts);
  }

  override write(packet: Buffer): void {
    const isHandled = packet[0] === PACKET.command && this.#handleCommand(packet.readUInt16LE(1), packet.subarray(4));
    this.#isUserDisconnect =
      packet[0] === PACKET.command &&
      packet.readUInt16LE(1) === COMMAND.disconnect &&
      packet[6] === REMOTE_USER_TERMINATED;
    if (!isHandled) super.write(packet);
    this.#isUserDisconnect = false;
  }

  /** Returns false if the base class should handle the command. */
  #handleCommand(opcode: number, parameters: Buffer): boolean {
    const sendCommandComplete = (...result: PacketField[]): true => {
      this.event(0x0e, 1, encodeUint16(opcode), STATUS.ok, ...result);
      return true;
    };
    const sendStatusAndEvent = (code: number, ...parts: PacketField[]): true => {
      const isConnected = this.ends.has(parameters.readUInt16LE(0));
      this.event(0x0f, isConnected ? STATUS.ok : STATUS.unknownConnection, 1, encodeUint16(opcode));
      if (isConnected) this.event(code, packFields(...parts));
      return true;
    };
    switch (opcode) {
      case 0x041d: // Read Remote Version
        return sendStatusAndEvent(
          0x0c,
          STATUS.ok,
          parameters.subarray(0, 2),
          BLUETOOTH_4_2,
          encodeUint16(0xffff),
          encodeUint16(0),
        );
      case 0x2016: // LE Read Remote Features
        return sendStatusAndEvent(0x3e, 0x04, STATUS.ok, parameters.subarray(0, 2), LE_FEATURES);
      case 0x2018: // LE Rand
        return sendCommandComplete(randomBytes(8));
      case 0x200b: // LE Set Scan Parameters. The kernel waits for a device with a scan of its accept list.
        if (!this.scan) this.#usesAcceptList = (parameters[6]! & 1) === 1;
        return false;
      case 0x2010: // LE Clear Accept List
        this.#acceptList.clear();
        return sendCommandComplete();
      case 0x2011: // LE Add To Accept List
        this.#acceptList.add(parameters.toString('hex', 1));
        return sendCommandComplete();
      case 0x2012: // LE Remove From Accept List
        this.#acceptList.delete(parameters.toString('hex', 1));
        return sendCommandComplete();
      default:
        return opcode in FIXED_RESULTS && sendCommandComplete(...FIXED_RESULTS[opcode]!);
    }
  }
}
