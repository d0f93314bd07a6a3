import { setMaxListeners } from 'node:events';
import { encodeAdvertisement } from 'blueproxy/transport';
import type { AdapterState, Advertisement, LocalService, PeripheralTransport } from 'blueproxy';
import type { VirtualController, VirtualControllerOptions } from './virtual-controller.ts';
import { AttServer, type ServerStack } from './att-server.ts';
import { type Attribute, type TableOptions, createAttributeTable, encodeUuid } from './att-table.ts';
import { PACKET, type PacketField, packFields, encodeUint16 } from './packets.ts';

const ATT_CID = 4;

export interface AttDeviceOptions extends VirtualControllerOptions, TableOptions {
  stack?: ServerStack;
  /** Default: 247. */
  mtu?: number;
}

/** A device with no host stack. It implements ATT itself, so a test can override any response. It cannot pair. */
export class AttDevice implements PeripheralTransport {
  /** Receives each request and its correct response. Return other bytes to replace it, or 'ignore' to send none. */
  overrideResponse?: (request: Buffer, response: Buffer) => PacketField | 'ignore' | undefined | false | void;
  /** Called on each connection, before the central has sent anything. */
  onConnect?: () => void;
  /** What the central has sent on the current or latest link. */
  received: { cid: number; pdu: Buffer }[] = [];
  linkCount = 0;
  #attributes: Attribute[] = [];
  #server?: AttServer;
  #sessionController?: AbortController;
  #fragments: Buffer = packFields();
  #shouldAdvertise = false;
  readonly adapter: VirtualController;
  readonly options: AttDeviceOptions;

  /** A test may change `options` before the next `serve`, to simulate a firmware update. */
  constructor(adapter: VirtualController, options: AttDeviceOptions) {
    this.adapter = adapter;
    this.options = options;
    adapter.on('data', (packet: Buffer) => {
      if (packet[0] === PACKET.acl) this.#handleAclPacket(packet);
      else if (packet[1] === 0x3e && packet[3] === 0x01) this.#handleConnect();
      else if (packet[1] === 0x05) this.#handleDisconnect();
    });
  }

  get id(): string {
    return this.adapter.id;
  }

  /** The ATT requests of the current or latest link. */
  get requests(): Buffer[] {
    const isRequest = (opcode: number): boolean => opcode % 2 === 0 && opcode < 0x1e;
    return this.received.filter(({ cid, pdu }) => cid === ATT_CID && isRequest(pdu[0]!)).map(({ pdu }) => pdu);
  }

  /** Returns the value handle of the characteristic with `uuid`. */
  getValueHandle(uuid: string | number): number {
    return this.#attributes.find((attribute) => attribute.kind === 'value' && attribute.type.equals(encodeUuid(uuid)))!
      .handle;
  }

  /** Returns the values written to a characteristic's CCCD on the current or latest link, in hex. */
  getCccdWrites(uuid: string | number): string[] {
    const valueHandle = this.getValueHandle(uuid);
    const attribute = this.#attributes.find(
      ({ kind, owner }) => kind === 'configuration' && owner?.valueHandle === valueHandle,
    );
    const writes = this.requests.filter((pdu) => pdu[0] === 0x12 && pdu.readUInt16LE(1) === attribute?.handle);
    return writes.map((pdu) => pdu.toString('hex', 3));
  }

  /** Sends any bytes to the central, by default as an ATT PDU. */
  send(pdu: PacketField, cid?: number): void {
    for (const end of this.adapter.ends.values()) end.link.inject(end, packFields(pdu), cid);
  }

  /** Sends a notification or an indication, whether or not the central has subscribed. */
  sendValue(uuid: string | number, value: PacketField, updateType: 'notify' | 'indicate' = 'notify'): void {
    this.send(packFields(updateType === 'notify' ? 0x1b : 0x1d, encodeUint16(this.getValueHandle(uuid)), value));
  }

  /** Indicates Service Changed. As Zephyr does, it sends nothing unless the central has enabled the indication. */
  signalServicesChanged(): void {
    const isEnabled = this.getCccdWrites(0x2a05).at(-1) === '0200';
    if (this.#server && isEnabled) this.sendValue(0x2a05, [0x01, 0x00, 0xff, 0xff], 'indicate');
  }

  /** Responds to the next request for a handle with Database Out Of Sync, as Zephyr does, and serves the later ones. */
  markOutOfSync(): void {
    if (this.#server) this.#server.isOutOfSync = true;
  }

  dropLink(reason?: number): void {
    for (const link of this.adapter.links) link.drop(reason);
  }

  async open(onState: (state: AdapterState) => void): Promise<void> {
    onState('poweredOn');
  }

  /** Does not indicate Service Changed. */
  async serve(services: readonly LocalService[]): Promise<void> {
    this.#attributes = createAttributeTable(services, this.options);
  }

  async startAdvertising(advertisement: Advertisement): Promise<void> {
    const [data, scanResponse] = encodeAdvertisement(advertisement);
    Object.assign(this.adapter, { advertisingData: packFields(data), scanResponse: packFields(scanResponse) });
    this.#shouldAdvertise = true;
    this.adapter.advertising = !this.#server;
  }

  async stopAdvertising(): Promise<void> {
    this.adapter.advertising = false;
    this.#shouldAdvertise = false;
  }

  async close(): Promise<void> {
    this.adapter.setPowered(false);
    this.#sessionController?.abort();
  }

  #handleConnect(): void {
    this.#sessionController = new AbortController();
    const { signal } = this.#sessionController;
    setMaxListeners(0, signal);
    this.linkCount++;
    const session = {
      id: `link ${this.linkCount}`,
      signal,
      get mtu(): number {
        return server.mtu;
      },
    };
    const { stack = 'plain', mtu = 247 } = this.options;
    const server: AttServer = new AttServer(
      () => this.#attributes,
      stack,
      mtu,
      session,
      (pdu) => signal.aborted || this.send(pdu),
    );
    this.#server = server;
    this.received = [];
    for (const attribute of this.#attributes) if (attribute.kind === 'configuration') attribute.value = Buffer.alloc(2);
    this.onConnect?.();
  }

  #handleDisconnect(): void {
    this.#sessionController?.abort();
    this.#server = undefined;
    this.adapter.advertising = this.#shouldAdvertise;
  }

  #handleAclPacket(packet: Buffer): void {
    const isFirst = packet[2]! >> 4 === 2;
    const frame = packFields(isFirst ? [] : this.#fragments, packet.subarray(5));
    this.#fragments = frame;
    if (frame.length < 4 + frame.readUInt16LE(0)) return;
    const cid = frame.readUInt16LE(2);
    const pdu = frame.subarray(4);
    this.received.push({ cid, pdu });
    if (cid === ATT_CID) void this.#respond(pdu);
  }

  async #respond(request: Buffer): Promise<void> {
    const server = this.#server;
    const correctResponse = await server?.handlePdu(request);
    if (!correctResponse || server !== this.#server) return;
    const response = this.overrideResponse?.(request, correctResponse) || correctResponse;
    if (response !== 'ignore') this.send(response);
  }
}
