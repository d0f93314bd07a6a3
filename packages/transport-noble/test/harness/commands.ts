import type { LinkController, LinkEnd } from './virtual-link.ts';
import { COMMAND, type PacketField, STATUS, encodeUint16 } from './packets.ts';

/** The members of `VirtualController` that HCI commands read and change. */
interface CommandTarget extends LinkController {
  readonly options: { aclLength?: number; aclBuffers?: number; maxConnections?: number; haltsScanToConnect?: boolean };
  isActiveScan: boolean;
  scan?: { filterDuplicates: boolean; reported: Set<LinkController> };
  initiating?: { peer: Buffer; timing: Buffer };
  advertising: boolean;
  advertisingType: number;
  advertisingData: Buffer;
  scanResponse: Buffer;
  onCommand?: (opcode: number, parameters: Buffer) => number | 'ignore' | undefined;
  reset(): void;
}

/** These commands get a Command Status event, and all others get Command Complete. */
const COMMAND_STATUS_OPCODES = new Set<number>([
  COMMAND.disconnect,
  COMMAND.createConnection,
  COMMAND.updateConnection,
  COMMAND.enableEncryption,
]);

/** Returns the result of a command that changes no state, or undefined for any other command. */
function getFixedResult({ wireAddress, options }: CommandTarget, opcode: number): PacketField[] | undefined {
  const results: Record<number, PacketField[]> = {
    0x0c01: [], // Set Event Mask
    0x0c6c: [1, 0], // Read LE Host Support
    0x0c6d: [], // Write LE Host Support
    0x1001: [9, encodeUint16(0), 9, encodeUint16(0xffff), encodeUint16(0)], // Read Local Version: 5.0
    0x1009: [wireAddress], // Read BD_ADDR
    0x2001: [], // LE Set Event Mask
    0x2002: [encodeUint16(options.aclLength ?? 251), options.aclBuffers ?? 8], // LE Read Buffer Size
    0x2003: [0x01, Buffer.alloc(7)], // LE Read Local Features: encryption only
    0x200f: [8], // LE Read Accept List Size
    0x2010: [], // LE Clear Accept List
    0x201c: [[0xff, 0xff, 0xff, 0xff, 0xff, 0x03, 0, 0]], // LE Read Supported States
  };
  return results[opcode];
}

/** Executes one HCI command from the host of `adapter`, and sends the resulting events. */
export function runCommand(adapter: CommandTarget, opcode: number, parameters: Buffer): void {
  const respond = (status: number, ...result: PacketField[]): void =>
    COMMAND_STATUS_OPCODES.has(opcode)
      ? adapter.event(0x0f, status, 1, encodeUint16(opcode))
      : adapter.event(0x0e, 1, encodeUint16(opcode), status, ...result);
  const succeed = (...result: PacketField[]): void => respond(STATUS.ok, ...result);
  const withLinkEnd = (action: (end: LinkEnd) => void): void => {
    const end = adapter.ends.get(parameters.readUInt16LE(0));
    return end ? action(end) : respond(STATUS.unknownConnection, parameters.subarray(0, 2), 0);
  };

  const injectedStatus = adapter.onCommand?.(opcode, parameters);
  if (injectedStatus === 'ignore') return;
  if (injectedStatus) return respond(injectedStatus, Buffer.alloc(8));
  const result = getFixedResult(adapter, opcode);
  if (result) return succeed(...result);

  switch (opcode) {
    case COMMAND.reset:
      adapter.reset();
      return succeed();
    case COMMAND.readRssi:
      return withLinkEnd((end) => succeed(encodeUint16(end.handle), end.peer.adapter.rssi & 0xff));

    case 0x2006: // LE Set Advertising Parameters
      adapter.advertisingType = parameters[4]!;
      return succeed();
    case 0x2008: // LE Set Advertising Data
      adapter.advertisingData = parameters.subarray(1, 1 + parameters[0]!);
      return succeed();
    case 0x2009: // LE Set Scan Response Data
      adapter.scanResponse = parameters.subarray(1, 1 + parameters[0]!);
      return succeed();
    case COMMAND.advertisingEnable:
      adapter.advertising = parameters[0] === 1;
      return succeed();

    case 0x200b: // LE Set Scan Parameters
      if (adapter.scan) return respond(STATUS.disallowed);
      adapter.isActiveScan = parameters[0] === 1;
      return succeed();
    case COMMAND.scanEnable:
      adapter.scan = parameters[0] ? { filterDuplicates: parameters[1] === 1, reported: new Set() } : undefined;
      return succeed();

    case COMMAND.createConnection: // Stays pending until the peer advertises.
      if (adapter.initiating) return respond(STATUS.disallowed);
      if (adapter.ends.size >= (adapter.options.maxConnections ?? Infinity)) return respond(STATUS.connectionLimit);
      if (adapter.options.haltsScanToConnect) adapter.scan = undefined;
      adapter.initiating = { peer: parameters.subarray(6, 12), timing: parameters.subarray(15, 21) };
      return succeed();
    case COMMAND.cancelConnection:
      if (!adapter.initiating) return respond(STATUS.disallowed);
      adapter.initiating = undefined;
      succeed();
      return adapter.sendLeEvent(0x01, STATUS.unknownConnection, Buffer.alloc(17));
    case COMMAND.disconnect:
      return withLinkEnd((end) => {
        succeed();
        end.link.end((linkEnd) => (linkEnd === end ? STATUS.localHost : parameters[2]));
      });
    case COMMAND.updateConnection: // Reported to both hosts, but the link's timing does not change.
      return withLinkEnd(({ link }) => {
        succeed();
        for (const linkEnd of link.ends)
          linkEnd.adapter.sendLeEvent(0x03, STATUS.ok, encodeUint16(linkEnd.handle), parameters.subarray(4, 10));
      });

    case COMMAND.enableEncryption: // Requests the key from the peripheral's host.
      return withLinkEnd(({ link, peer }) => {
        succeed();
        link.key = parameters.subarray(12, 28);
        peer.adapter.sendLeEvent(0x05, encodeUint16(peer.handle), parameters.subarray(2, 12));
      });
    case 0x201a: // LE Long Term Key Request Reply
      return withLinkEnd(({ link, handle }) => {
        succeed(encodeUint16(handle));
        if (!link.key?.equals(parameters.subarray(2, 18))) return link.drop(STATUS.micFailure);
        for (const linkEnd of link.ends) linkEnd.adapter.event(0x08, STATUS.ok, encodeUint16(linkEnd.handle), 1);
      });
    case 0x201b: // LE Long Term Key Request Negative Reply
      return withLinkEnd(({ handle, peer }) => {
        succeed(encodeUint16(handle));
        peer.adapter.event(0x08, STATUS.keyMissing, encodeUint16(peer.handle), 0);
      });

    default:
      return respond(STATUS.unknownCommand);
  }
}
