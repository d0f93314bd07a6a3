import type { EventEmitter } from 'node:events';
import { type AccessOptions, BleError, type RemoteCharacteristic } from 'blueproxy';
import type { Noble } from '../binding/noble-api.ts';
import type { BindingType } from '../binding/types.ts';
import { saveNobleObjects } from './rediscovery.ts';
import type { RequestTracker } from './request-tracker.ts';

interface NativeBinding {
  readonly noble: Noble;
  readonly bindingType: BindingType;
  readonly allowUnconfirmedWrites: boolean;
}

/** The state that the services, characteristics and descriptors of one link share. */
export class LinkContext {
  hasEnded = false;
  /** The first discovered characteristic that notifies or indicates, and so should have a CCCD. */
  notifyingCharacteristic?: RemoteCharacteristic;
  readonly noble: Noble;
  readonly bindingType: BindingType;
  readonly requests: RequestTracker;
  readonly #allowUnconfirmedWrites: boolean;
  readonly #deviceId: string;
  readonly #discoveredSources = new WeakSet<object>();

  constructor(
    { noble, bindingType, allowUnconfirmedWrites }: NativeBinding,
    deviceId: string,
    requests: RequestTracker,
  ) {
    this.#allowUnconfirmedWrites = allowUnconfirmedWrites;
    this.noble = noble;
    this.#deviceId = deviceId;
    this.bindingType = bindingType;
    this.requests = requests;
  }

  /**
   * Like `RequestTracker.sendRequest`, for a write with response. Both Windows bindings discard its result.
   * @throws BleError `unsupported`, without calling `send`, if nothing would confirm the write.
   */
  async sendWrite(source: EventEmitter, event: string, send: () => void, options?: AccessOptions): Promise<void> {
    if (this.bindingType === 'win' && !this.#allowUnconfirmedWrites && !options?.expectsReply) {
      throw new BleError('unsupported', 'On Windows, noble does not report whether the device accepted a write', {
        reason: 'unconfirmed-write',
        maybeSent: false,
        hint: 'To send it regardless, use new NobleTransport({ allowUnconfirmedWrites: true })',
      });
    }
    await this.requests.sendRequest(source, event, send);
  }

  /** Like `RequestTracker.sendRequest`, but keeps the objects of earlier discoveries on this link usable. */
  async runDiscovery<T>(source: EventEmitter, event: string, send: () => void): Promise<T[]> {
    if (!this.#discoveredSources.has(source)) {
      const discovered = await this.requests.sendRequest<T[]>(source, event, send);
      this.#discoveredSources.add(source);
      return discovered;
    }
    const restoreObjects = saveNobleObjects(this.noble, this.#deviceId);
    source.once(event, restoreObjects);
    try {
      return await this.requests.sendRequest<T[]>(source, event, send);
    } finally {
      source.off(event, restoreObjects);
    }
  }

  /** Passes each `event(value, error)` of `source` to the request tracker. The listener is collected with `source`. */
  forwardResponses(source: EventEmitter, event: string): void {
    source.on(event, (value: unknown, error: unknown) => this.requests.handleResponse(source, event, value, error));
  }
}
