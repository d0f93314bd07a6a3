// Wraps a library's attributes for the core: every call settles when the link ends, lengths are validated, and read
// responses on iOS are separated from notifications.
import {
  BleError,
  type Bytes,
  type Property,
  type RemoteAttribute,
  type RemoteCharacteristic,
  type RemoteService,
  type SubscribeOptions,
} from 'blueproxy';
import { CONFIGURATION_DESCRIPTOR, MAX_VALUE_LENGTH, checkLength, packetLimit } from 'blueproxy/transport';
import type { RequestRunner } from './request-runner.ts';

/** The state of a link that its attributes use. */
export interface AttributeContext {
  readonly runner: RequestRunner;
  /** Aborts when the link has ended. */
  readonly signal: AbortSignal;
  readonly isAndroid: boolean;
  /** On iOS, the library also delivers each read response to notification listeners. */
  readonly echoesReads: boolean;
  getMtu(): number;
}

export function wrapService(native: RemoteService, context: AttributeContext): RemoteService {
  let characteristics: RemoteCharacteristic[] | undefined;
  const loadCharacteristics = async (): Promise<RemoteCharacteristic[]> => {
    characteristics ??= (await native.characteristics()).map(
      (characteristic) => new GuardedCharacteristic(characteristic, context),
    );
    return characteristics;
  };
  return {
    uuid: native.uuid,
    characteristics: () => context.runner.run(async () => [...(await loadCharacteristics())]),
  };
}

function wrapDescriptor(native: RemoteAttribute, { runner }: AttributeContext): RemoteAttribute {
  return {
    uuid: native.uuid,
    read: () => runner.run(() => native.read()),
    async write(bytes) {
      // CoreBluetooth would crash the app with an exception.
      if (native.uuid === CONFIGURATION_DESCRIPTOR) {
        const message = 'The configuration descriptor (2902) cannot be written directly on a phone';
        throw new BleError('not-permitted', message, { maybeSent: false, hint: 'Use subscribe()' });
      }
      checkLength(bytes, MAX_VALUE_LENGTH);
      await runner.run(() => native.write(bytes));
    },
  };
}

const areBytesEqual = (left: Bytes, right: Bytes): boolean =>
  left.length === right.length && left.every((byte, index) => byte === right[index]);

/** Removes the first element of `values` that equals `value`, and returns whether there was one. */
function removeFirstMatch(values: Bytes[], value: Bytes): boolean {
  const index = values.findIndex((candidate) => areBytesEqual(candidate, value));
  if (index < 0) return false;
  values.splice(index, 1);
  return true;
}

class GuardedCharacteristic implements RemoteCharacteristic {
  readonly uuid: string;
  readonly properties: readonly Property[];
  readonly #native: RemoteCharacteristic;
  readonly #context: AttributeContext;
  #listener?: (bytes: Bytes) => void;
  /** Buffers the notifications that arrive during a read on iOS. Undefined at other times. */
  #notificationBuffer?: Bytes[];

  constructor(native: RemoteCharacteristic, context: AttributeContext) {
    this.uuid = native.uuid;
    this.properties = native.properties;
    this.#native = native;
    this.#context = context;
  }

  read(): Promise<Bytes> {
    const isAmbiguous = this.#listener && !this.#context.isAndroid;
    return this.#context.runner.run(() => (isAmbiguous ? this.#readWhileSubscribed() : this.#native.read()));
  }

  async write(bytes: Bytes): Promise<void> {
    checkLength(bytes, MAX_VALUE_LENGTH);
    await this.#context.runner.run(() => this.#native.write(bytes));
  }

  async writeWithoutResponse(bytes: Bytes): Promise<void> {
    // Android would truncate a longer value and iOS would discard it, both without an error.
    checkLength(bytes, packetLimit(this.#context.getMtu()));
    await this.#context.runner.run(() => this.#native.writeWithoutResponse(bytes));
  }

  async subscribe(onValue: (bytes: Bytes) => void, options?: SubscribeOptions): Promise<void> {
    this.#listener = onValue;
    try {
      await this.#context.runner.run(() => this.#native.subscribe((bytes) => this.#handleNotification(bytes), options));
    } catch (error) {
      this.#listener = undefined;
      throw error;
    }
  }

  unsubscribe(): Promise<void> {
    this.#listener = undefined;
    return this.#context.runner.run(() => this.#native.unsubscribe());
  }

  async descriptors(): Promise<RemoteAttribute[]> {
    const descriptors = await this.#context.runner.run(() => this.#native.descriptors());
    return descriptors.map((descriptor) => wrapDescriptor(descriptor, this.#context));
  }

  #handleNotification(bytes: Bytes): void {
    if (this.#notificationBuffer) this.#notificationBuffer.push(bytes);
    else if (!this.#context.signal.aborted) this.#listener?.(bytes);
  }

  /**
   * CoreBluetooth has one callback for read responses and notifications, so a read returns whichever value arrives
   * first. If no other value arrives within one more round trip, that value was the response. Otherwise it may have been
   * a notification, so it is also delivered to the listener.
   */
  async #readWhileSubscribed(): Promise<Bytes> {
    const buffer: Bytes[] = [];
    this.#notificationBuffer = buffer;
    let earlierValues: Bytes[] = [];
    try {
      const value = await this.#native.read();
      // From here on, `buffer` contains only the values that arrived after the read returned.
      earlierValues = buffer.splice(0);
      await this.#context.runner.waitForRoundTrip();
      if (this.#context.echoesReads) {
        const wasEchoedLater = removeFirstMatch(buffer, value);
        if (!wasEchoedLater) removeFirstMatch(earlierValues, value);
      }
      if (buffer.length > 0) earlierValues.push(value.slice());
      return value;
    } finally {
      this.#notificationBuffer = undefined;
      for (const bytes of [...earlierValues, ...buffer]) this.#handleNotification(bytes);
    }
  }
}
