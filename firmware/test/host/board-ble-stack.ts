import { attRefusal } from 'blueproxy/transport';
import { type Advertisement, BleError, type Bytes, type Property, fromHex, uuid } from 'blueproxy';
import type { SketchProcess } from './sketch-process.ts';

const ATT_TIMEOUT_MS = 30_000;
const PROPERTY_BITS: [Property, number][] = [
  ['read', 0x02],
  ['writeWithoutResponse', 0x04],
  ['write', 0x08],
  ['notify', 0x10],
  ['indicate', 0x20],
];

export interface TableEntry {
  handle: number;
  service: string;
  uuid: string;
  properties: Property[];
}

/** The central that is connected to the board. A board has at most one connection. */
export interface Peer {
  readonly listeners: Map<number, (bytes: Bytes) => void>;
  onLinkLost(error: BleError): void;
}

/** The BLE state of a running sketch, as a central sees it. Its counterpart in the sketch is ../shims/host/ble.cpp. */
export class BoardBleStack {
  process?: SketchProcess;
  table: TableEntry[] = [];
  advertisement?: Advertisement;
  peer?: Peer;
  #response?: { attCode: number; bytes: Bytes };

  send(request: string): void {
    this.process?.send(`ble ${request}`);
  }

  /** Runs the sketch until it responds. After the ATT transaction timeout the connection ends, as ATT requires. */
  async sendRequest(sendRequest: string): Promise<Bytes> {
    const peer = this.peer;
    this.#response = undefined;
    this.send(sendRequest);
    await this.process?.run(ATT_TIMEOUT_MS, 'await');
    const response = this.#takeResponse();
    if (!response) {
      if (this.peer === peer) this.loseLink();
      throw new BleError('disconnected', `The board did not respond within ${ATT_TIMEOUT_MS} ms`);
    }
    if (response.attCode) throw attRefusal(response.attCode);
    return response.bytes;
  }

  disconnect(): void {
    this.peer = undefined;
    this.send('disconnect');
  }

  loseLink(): void {
    const peer = this.peer;
    this.disconnect();
    peer?.onLinkLost(new BleError('disconnected', 'The link to the board ended'));
  }

  powerOff(): void {
    this.process = undefined;
    this.advertisement = undefined;
    this.table = [];
    this.loseLink();
  }

  /** Applies a line of the sketch's output. Lines of other kinds are ignored. */
  handleReport(kind: string, [firstArgument = '', ...rest]: string[]): void {
    switch (kind) {
      case 'response':
        this.#response = { attCode: Number(firstArgument), bytes: fromHex(rest[0] ?? '') };
        break;
      case 'notify':
        this.peer?.listeners.get(Number(firstArgument))?.(fromHex(rest[0] ?? ''));
        break;
      case 'disconnected':
        this.loseLink();
        break;
      case 'advertising-stopped':
        this.advertisement = undefined;
        break;
      case 'advertise': {
        const name = Buffer.from(firstArgument, 'hex').toString() || undefined;
        this.advertisement = { name, services: rest.map(uuid), manufacturerData: new Map(), serviceData: new Map() };
        break;
      }
      case 'characteristic': {
        const properties = PROPERTY_BITS.filter(([, bit]) => Number(rest[1]) & bit).map(([name]) => name);
        this.table.push({ handle: this.table.length, service: uuid(firstArgument), uuid: uuid(rest[0]!), properties });
        break;
      }
    }
  }

  #takeResponse(): { attCode: number; bytes: Bytes } | undefined {
    const response = this.#response;
    this.#response = undefined;
    return response;
  }
}
