import { codecs, fromHex, uuid } from 'blueproxy';
import { wasRejected } from '../format/events.ts';
import type { RecordedDevice, RecordedEvent } from '../format/recording.ts';
import { inferAttributes } from './infer-attributes.ts';
import { CapturedTable } from './table.ts';

export const DEVICE_NAME_UUID = /* @__PURE__ */ uuid(0x2a00);

function decodeName(hex: string): string | undefined {
  try {
    return codecs.utf8.decode(fromHex(hex)).split('\0')[0] || undefined;
  } catch {
    return undefined;
  }
}

/** The size limits that all devices of a capture share. */
interface CaptureLimits {
  tryReserveEvent(): boolean;
  countEntries(count: number): void;
}

/** One device of a capture, with all its connections. */
export class CapturedDevice {
  readonly table = new CapturedTable();
  /** Undefined if the start of the connection is not in the file. */
  readonly address: number | undefined;
  mtu?: number;
  /** The Device Name value, if it was read with Read By Type instead of by handle. */
  nameReadByUuid?: { handle: number; hex: string };
  /** Whether the capturing side sent an ATT PDU to the device. */
  hasOutgoingAtt = false;
  /** The number of well-formed L2CAP frames, minus the number of malformed ones. */
  validityScore = 0;
  /** The file has the controller's reset, so it should also have this device's connection event, but does not. */
  isConnectionUnexpected = false;
  readonly #events: RecordedEvent[] = [];
  readonly #usedHandles = new Set<number | undefined>();
  readonly #limits: CaptureLimits;

  constructor(limits: CaptureLimits, address?: number) {
    this.address = address;
    this.#limits = limits;
  }

  /** False for debug data. Some phones log their controller's debug output as ACL data, and some of it parses as ATT. */
  get isRealDevice(): boolean {
    if (this.address !== undefined || this.hasOutgoingAtt) return true;
    return this.validityScore > 0 && !this.isConnectionUnexpected;
  }

  get hasContent(): boolean {
    return this.table.hasServices || this.#events.some((event) => event.hex !== undefined);
  }

  addEvent(event: RecordedEvent): void {
    const previousHandleCount = this.#usedHandles.size;
    this.#usedHandles.add(event.handle);
    this.#limits.countEntries(this.#usedHandles.size - previousHandleCount);
    if (this.#limits.tryReserveEvent()) this.#events.push(event);
  }

  toRecordedDevice(): Omit<RecordedDevice, 'id'> {
    const { services, unassigned } = this.table.buildServices();
    const { events, unnamed } = inferAttributes(this.#events, services, unassigned, this.table.attributeTypes);
    const nameHandle = services
      .flatMap((service) => service.characteristics)
      .find((characteristic) => characteristic.uuid === DEVICE_NAME_UUID)?.handle;
    const nameRead = events.find(
      (event) => event.kind === 'read' && event.handle === nameHandle && !wasRejected(event),
    );
    return {
      name: decodeName(nameRead?.hex ?? this.nameReadByUuid?.hex ?? ''),
      ...(this.mtu && { mtu: this.mtu }),
      services,
      ...(unnamed.length > 0 && { unnamed }),
      events,
    };
  }
}
