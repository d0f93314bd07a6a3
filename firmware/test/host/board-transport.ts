import { setTimeout as sleep } from 'node:timers/promises';
import { toHex } from 'blueproxy';
import { abortedBy } from 'blueproxy/transport';
import {
  type AdapterState,
  BleError,
  type Bytes,
  type Link,
  type LinkEvents,
  type RemoteCharacteristic,
  type AdvertisingReport,
  type Transport,
} from 'blueproxy';
import type { BoardBleStack, Peer, TableEntry } from './board-ble-stack.ts';

const ADVERTISING_INTERVAL_MS = 10;

interface Board {
  readonly id: string;
  readonly stepMs: number;
  run(ms: number): Promise<void>;
}

/** A transport that has one host board in range. */
export class BoardTransport implements Transport {
  readonly #board: Board;
  readonly #stack: BoardBleStack;
  readonly #mtu: number;
  readonly #closing = new AbortController();
  #link?: Link;

  constructor(board: Board, stack: BoardBleStack, mtu: number) {
    this.#board = board;
    this.#stack = stack;
    this.#mtu = mtu;
  }

  async open(onState: (state: AdapterState) => void): Promise<void> {
    onState('poweredOn');
  }

  async scan(onReport: (report: AdvertisingReport) => void, signal: AbortSignal): Promise<void> {
    const timer = setInterval(() => {
      const { advertisement, peer } = this.#stack;
      if (advertisement && !peer) onReport({ id: this.#board.id, advertisement, rssi: -50 });
    }, ADVERTISING_INTERVAL_MS);
    for (const stopSignal of [signal, this.#closing.signal])
      stopSignal.addEventListener('abort', () => clearInterval(timer));
  }

  async connect(id: string, events: LinkEvents, signal: AbortSignal): Promise<Link> {
    const stack = this.#stack;
    while (id !== this.#board.id || !stack.advertisement || stack.peer) {
      await sleep(ADVERTISING_INTERVAL_MS);
      if (signal.aborted || this.#closing.signal.aborted) throw abortedBy(signal);
    }
    const peer: Peer = { listeners: new Map(), onLinkLost: () => {} };
    stack.peer = peer;
    await stack.sendRequest(`connect ${this.#mtu}`);
    peer.onLinkLost = (error) => events.lost(error);
    this.#link = {
      mtu: this.#mtu,
      services: async (requestedUuid) =>
        [...new Set(stack.table.map(({ service }) => service))]
          .filter((uuid) => uuid === (requestedUuid ?? uuid))
          .map((uuid) => ({
            uuid,
            characteristics: async () =>
              stack.table
                .filter(({ service }) => service === uuid)
                .map((entry) => this.#createCharacteristic(entry, peer)),
          })),
      disconnect: async () => {
        if (stack.peer !== peer) return;
        stack.disconnect();
        await this.#runStep();
      },
    };
    return this.#link;
  }

  async close(): Promise<void> {
    this.#closing.abort();
    await this.#link?.disconnect();
  }

  #runStep(): Promise<void> {
    return this.#board.stepMs > 0 ? this.#board.run(this.#board.stepMs) : Promise.resolve();
  }

  #createCharacteristic({ handle, uuid, properties }: TableEntry, peer: Peer): RemoteCharacteristic {
    const sendOperation = async (kind: string, bytes = new Uint8Array()): Promise<Bytes> => {
      if (this.#stack.peer !== peer) throw new BleError('disconnected', 'The link has ended');
      const request = `${kind} ${handle} ${toHex(bytes)}`;
      let response = new Uint8Array();
      if (kind === 'command') this.#stack.send(request);
      else response = await this.#stack.sendRequest(request);
      await this.#runStep();
      return response;
    };
    return {
      uuid,
      properties,
      read: () => sendOperation('read'),
      write: async (bytes) => {
        await sendOperation('write', bytes);
      },
      writeWithoutResponse: async (bytes) => {
        await sendOperation('command', bytes);
      },
      subscribe: async (onValue) => {
        peer.listeners.set(handle, onValue);
        await sendOperation('subscribe');
      },
      unsubscribe: async () => {
        peer.listeners.delete(handle);
        await sendOperation('unsubscribe');
      },
      descriptors: async () => [],
    };
  }
}
