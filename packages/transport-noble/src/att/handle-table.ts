import { EarlyValues } from 'blueproxy/transport';
import type { Bytes } from 'blueproxy';
import type { AttClient, SendRequest } from './att-client.ts';
import type { Discovery } from './discovery.ts';
import { createServicesChangedError } from './pdu.ts';

/** The link's subscription to Service Changed, as its attributes use it. */
export interface ChangeMonitor {
  /**
   * Call it before each access to a value or a descriptor.
   * @returns A promise to await first, if a table change could so far have gone undetected.
   */
  prepareAccess(kind: 'read' | 'subscribe' | 'write'): Promise<void> | undefined;
  /** Stops treating values from `handle` as Service Changed, because it belongs to another characteristic. */
  clearServiceChangedHandle(handle: number): void;
}

/** The state that a link's attribute objects share. A table change marks it as stale, and a new instance replaces it. */
export class HandleTable {
  readonly att: AttClient;
  readonly discovery: Discovery;
  readonly monitor: ChangeMonitor;
  /** Keyed by value handle. */
  readonly listeners = new Map<number, (value: Bytes) => void>();
  /** Notifications that arrived before their subscription, keyed by value handle. */
  readonly earlyValues = new EarlyValues<number>();
  isStale = false;
  /** The `tableChangeCount` of `att` at which the handles were last known to be valid. */
  #verifiedChangeCount: number;

  constructor(att: AttClient, discovery: Discovery, monitor: ChangeMonitor) {
    this.att = att;
    this.discovery = discovery;
    this.monitor = monitor;
    this.#verifiedChangeCount = att.tableChangeCount;
  }

  /** Rejects if the table is stale. */
  readonly sendRequest: SendRequest = (request) =>
    this.isStale ? Promise.reject(createServicesChangedError()) : this.att.sendRequest(request);

  /**
   * Lets a read or a long write finish although the table has become stale meanwhile, because many devices send Service
   * Changed although no handle has moved.
   * @throws BleError `refused` if a discovery now has a different result.
   */
  async verifyHandles(): Promise<void> {
    while (this.#verifiedChangeCount !== this.att.tableChangeCount) {
      const changeCount = this.att.tableChangeCount;
      const isUnchanged = await this.discovery.isUnchanged((request) => this.att.sendRequest(request));
      if (!isUnchanged) throw createServicesChangedError();
      this.#verifiedChangeCount = changeCount;
    }
  }
}
