import { AttError, type Session } from 'blueproxy';
import type { Attribute } from './att-table.ts';
import { packFields, encodeUint16 } from './packets.ts';

const ATT_CODE = {
  invalidHandle: 1,
  readNotPermitted: 2,
  writeNotPermitted: 3,
  notSupported: 6,
  invalidOffset: 7,
  notFound: 0x0a,
  outOfSync: 0x12,
};
const COMMAND_FLAG = 0x40;
/** Read, Read Blob, Write and Prepare Write. */
const HANDLE_OPCODES = [0x0a, 0x0c, 0x12, 0x16];

/**
 * 'arduino' reproduces where ArduinoBLE's `ATT.cpp` deviates from the specification: Read By Type finds no descriptor,
 * an empty value cannot be read, a CCCD must directly follow its value, and no other descriptor is writable.
 */
export type ServerStack = 'plain' | 'arduino';

/** The ATT server of one link. It shares no code with the client under test. */
export class AttServer {
  mtu = 23;
  isOutOfSync = false;
  #preparedWrites: { attribute: Attribute; bytes: Buffer }[] = [];
  readonly #getAttributes: () => Attribute[];
  readonly #stack: ServerStack;
  readonly #maxMtu: number;
  readonly #session: Session;
  readonly #send: (pdu: Buffer) => void;

  constructor(
    getAttributes: () => Attribute[],
    stack: ServerStack,
    maxMtu: number,
    session: Session,
    send: (pdu: Buffer) => void,
  ) {
    this.#getAttributes = getAttributes;
    this.#stack = stack;
    this.#maxMtu = maxMtu;
    this.#session = session;
    this.#send = send;
  }

  /** Resolves with the response, or with undefined for a command or a confirmation. */
  async handlePdu(pdu: Buffer): Promise<Buffer | undefined> {
    const opcode = pdu[0]!;
    if (opcode === 0x1e || opcode % 2 === 1) return undefined;
    if (this.isOutOfSync && HANDLE_OPCODES.includes(opcode)) {
      this.isOutOfSync = false;
      return packFields(0x01, opcode, 0, 0, ATT_CODE.outOfSync);
    }
    const response = await this.#createResponseBody(pdu).then(
      (body) => packFields(opcode + 1, body),
      ({ attCode = 0x04 }: AttError) => packFields(0x01, opcode, pdu[1] ?? 0, pdu[2] ?? 0, attCode),
    );
    return opcode & COMMAND_FLAG ? undefined : response;
  }

  async #createResponseBody(pdu: Buffer): Promise<Buffer> {
    const readField = (index: number): number => pdu.readUInt16LE(1 + 2 * index);
    const findInRange = (): Attribute[] => {
      if (this.#stack === 'plain' && (readField(0) === 0 || readField(0) > readField(1)))
        throw new AttError(ATT_CODE.invalidHandle);
      return this.#getAttributes().filter(({ handle }) => handle >= readField(0) && handle <= readField(1));
    };
    const findByType = (type: Buffer): Attribute[] => findInRange().filter((attribute) => attribute.type.equals(type));
    if (pdu.length > this.mtu) throw new AttError(0x04);
    switch (pdu[0]) {
      case 0x02:
        this.mtu = Math.max(23, Math.min(readField(0), this.#maxMtu));
        return packFields(encodeUint16(this.#stack === 'arduino' ? this.mtu : this.#maxMtu));
      case 0x04:
        return this.#encodePage(
          findInRange().map((attribute) => packFields(encodeUint16(attribute.handle), attribute.type)),
          (size) => [size === 4 ? 1 : 2],
        );
      case 0x06: {
        const matches = findByType(pdu.subarray(5, 7)).filter((attribute) => attribute.value?.equals(pdu.subarray(7)));
        return this.#encodePage(
          matches.map((attribute) =>
            packFields(encodeUint16(attribute.handle), encodeUint16(attribute.end ?? attribute.handle)),
          ),
          () => [],
        );
      }
      case 0x08: {
        const isHidden = (attribute: Attribute): boolean =>
          this.#stack === 'arduino' && !['declaration', 'value'].includes(attribute.kind);
        const matches = findByType(pdu.subarray(5)).filter((attribute) => !isHidden(attribute));
        const encodeEntry = async (attribute: Attribute): Promise<Buffer> =>
          packFields(encodeUint16(attribute.handle), (await this.#read(attribute)).subarray(0, this.mtu - 4));
        return this.#encodePage(await Promise.all(matches.map(encodeEntry)));
      }
      case 0x10:
        return this.#encodePage(
          findByType(pdu.subarray(5)).map((attribute) =>
            packFields(encodeUint16(attribute.handle), encodeUint16(attribute.end!), attribute.value!),
          ),
        );
      case 0x0a:
      case 0x0c: {
        const offset = pdu[0] === 0x0c ? readField(1) : 0;
        const value = await this.#read(this.#getAttribute(readField(0)));
        if (offset > value.length - (this.#stack === 'arduino' ? 1 : 0)) throw new AttError(ATT_CODE.invalidOffset);
        return value.subarray(offset, offset + this.mtu - 1);
      }
      case 0x12:
      case 0x52:
        await this.#write(
          this.#getAttribute(readField(0)),
          pdu.subarray(3),
          pdu[0] === 0x12 ? 'write' : 'writeWithoutResponse',
        );
        return packFields();
      case 0x16:
        this.#preparedWrites.push({ attribute: this.#getAttribute(readField(0)), bytes: pdu.subarray(5) });
        return pdu.subarray(1);
      case 0x18: {
        const parts = this.#preparedWrites.splice(0);
        if (pdu[1] && parts[0])
          await this.#write(parts[0].attribute, Buffer.concat(parts.map(({ bytes }) => bytes)), 'write');
        return packFields();
      }
      default:
        throw new AttError(ATT_CODE.notSupported);
    }
  }

  /** Encodes as many entries as fit in the MTU, and stops at the first entry of a different size. */
  #encodePage(entries: Buffer[], getHeader = (size: number): number[] => [size]): Buffer {
    const size = entries[0]?.length;
    if (!size) throw new AttError(ATT_CODE.notFound);
    const header = getHeader(size);
    const mismatchIndex = entries.findIndex((entry) => entry.length !== size);
    const count = Math.min(
      mismatchIndex < 0 ? Infinity : mismatchIndex,
      Math.floor((this.mtu - 1 - header.length) / size),
    );
    return packFields(header, ...entries.slice(0, count));
  }

  #getAttribute(handle: number): Attribute {
    const attribute = this.#getAttributes()[handle - 1];
    if (!attribute) throw new AttError(this.#stack === 'arduino' ? ATT_CODE.notFound : ATT_CODE.invalidHandle);
    return attribute;
  }

  async #read(attribute: Attribute): Promise<Buffer> {
    if (attribute.kind === 'value' && !attribute.owner!.characteristic.properties.includes('read'))
      throw new AttError(ATT_CODE.readNotPermitted);
    return attribute.value ?? Buffer.from(await attribute.local!.read(this.#session));
  }

  async #write(attribute: Attribute, bytes: Buffer, writeType: 'write' | 'writeWithoutResponse'): Promise<void> {
    if (!attribute.owner) throw new AttError(ATT_CODE.writeNotPermitted);
    const { characteristic, valueHandle } = attribute.owner;
    const isAllowed =
      attribute.kind === 'value'
        ? characteristic.properties.includes(writeType)
        : this.#stack === 'plain' || (attribute.kind === 'configuration' && attribute.handle === valueHandle + 1);
    if (!isAllowed) throw new AttError(ATT_CODE.writeNotPermitted);
    if (attribute.local) return attribute.local.write(new Uint8Array(bytes), this.#session);

    if (bytes.length !== 2) throw new AttError(0x0d);
    const send = async (value: Uint8Array): Promise<void> =>
      this.#send(
        packFields(attribute.value![0]! & 1 ? 0x1b : 0x1d, encodeUint16(valueHandle), value.subarray(0, this.mtu - 3)),
      );
    const wasSubscribed = attribute.value![0] !== 0;
    attribute.value = bytes;
    if (bytes[0] && !wasSubscribed) await characteristic.subscribe(this.#session, send);
    if (!bytes[0] && wasSubscribed) characteristic.unsubscribe(this.#session);
  }
}
