import {
  type Characteristic,
  canDecode,
  decodeValue,
  encodeValue,
  hasExplicitWriteCodec,
} from '../definitions/characteristic.ts';
import { ATT, AttError, MAX_VALUE_LENGTH } from '../protocol/att.ts';
import type { Property } from '../protocol/types.ts';
import { uuid } from '../protocol/uuid.ts';
import type { LocalAttribute, LocalCharacteristic, Session } from '../transport/peripheral-transport.ts';
import { onAbort } from '../util/abort.ts';
import { type Bytes, copyBytes } from '../util/bytes.ts';
import { guardListener, logError } from '../util/emitter.ts';
import { ignore } from '../util/errors.ts';
import { startBackgroundHandler } from './background-handler.ts';
import { type Handler, type SecurityCheck, createSecurityCheck, runRequestHandler } from './handler.ts';
import { ServedSubscriber } from './subscriber.ts';

type PacketListener = (packet: Bytes, session: Session) => Promise<void>;
type DescriptorHandler = NonNullable<Handler<Characteristic>['descriptors']>[string];

function checkWriteLength(bytes: Bytes): void {
  if (bytes.length > MAX_VALUE_LENGTH) throw new AttError(ATT.invalidAttributeValueLength);
}

function createDescriptor(
  descriptorUuid: string,
  handler: DescriptorHandler,
  checkSecurity: SecurityCheck,
): LocalAttribute {
  let storedValue = copyBytes(handler.value ?? new Uint8Array());
  return {
    uuid: uuid(descriptorUuid),
    read: (session) =>
      runRequestHandler(() => {
        checkSecurity(session);
        return copyBytes(handler.read?.() ?? storedValue);
      }),
    write: (bytes, session) =>
      runRequestHandler(async () => {
        checkSecurity(session);
        checkWriteLength(bytes);
        await handler.write?.(copyBytes(bytes));
        storedValue = copyBytes(bytes);
      }),
  };
}

/** One characteristic of a `GattServer`, with its stored value and its subscribers. */
export class ServedCharacteristic implements LocalCharacteristic {
  readonly uuid: string;
  readonly properties: readonly Property[];
  readonly descriptors: readonly LocalAttribute[];
  readonly definition: Characteristic;
  readonly #handler: Handler<Characteristic>;
  readonly #checkSecurity: SecurityCheck;
  readonly #subscribers = new Map<Session, ServedSubscriber>();
  readonly #packetListeners: PacketListener[] = [];
  #storedValue: Bytes;
  #updateCount = 0;

  constructor(definition: Characteristic, handler: Handler<Characteristic> = {}) {
    this.definition = definition;
    this.#handler = handler;
    this.#checkSecurity = createSecurityCheck(handler.security);
    this.uuid = definition.uuid;
    this.properties = definition.properties;
    this.descriptors = Object.entries(handler.descriptors ?? {}).map(([descriptorUuid, descriptorHandler]) =>
      createDescriptor(descriptorUuid, descriptorHandler, this.#checkSecurity),
    );
    this.#storedValue = handler.value === undefined ? new Uint8Array() : this.#encode(handler.value);
  }

  read(session: Session): Promise<Bytes> {
    return runRequestHandler(async () => {
      if (!this.properties.includes('read')) throw new AttError(ATT.readNotPermitted);
      this.#checkSecurity(session);
      return this.#handler.read ? this.#encode(await this.#handler.read(session)) : copyBytes(this.#storedValue);
    });
  }

  write(bytes: Bytes, session: Session): Promise<void> {
    return runRequestHandler(async () => {
      const isWritable = this.properties.includes('write') || this.properties.includes('writeWithoutResponse');
      if (!isWritable) throw new AttError(ATT.writeNotPermitted);
      this.#checkSecurity(session);
      checkWriteLength(bytes);
      const writtenBytes = copyBytes(bytes);
      const isChannel = this.#packetListeners.length > 0;
      // Decoding also validates. A channel's packets are fragments of messages, which the codec need not accept.
      const shouldDecode = this.#handler.write || (!isChannel && canDecode(this.definition.writeCodec));
      const value = shouldDecode ? this.#decodeWrite(writtenBytes) : undefined;
      const initialUpdateCount = this.#updateCount;
      const handlerResult = this.#handler.write?.(value, session);
      if (isChannel) {
        // Channels receive the packet before the handler is awaited, so that a slow handler cannot reorder packets.
        const listenerResults = this.#packetListeners.map((listener) => listener(copyBytes(writtenBytes), session));
        await Promise.all([handlerResult, ...listenerResults]);
        return;
      }
      if (this.#handler.write) await handlerResult;
      // A value that the handler passed to `update`, for example after clamping it, takes precedence.
      const wasUpdated = this.#updateCount !== initialUpdateCount;
      if (!wasUpdated && !hasExplicitWriteCodec(this.definition)) this.#storedValue = writtenBytes;
    });
  }

  subscribe(session: Session, send: (bytes: Bytes) => Promise<void>): Promise<void> {
    const result = this.#addSubscriber(session, send);
    // A transport may ignore the result, which must not cause an unhandled rejection.
    result.catch(ignore);
    return result;
  }

  unsubscribe(session: Session): void {
    const wasSubscribed = this.#removeSubscriber(session);
    if (wasSubscribed && this.#handler.subscribed) guardListener(this.#handler.subscribed, logError)(false, session);
  }

  /** Stores `value`, and notifies `recipient` or, by default, all subscribers. */
  async update(value: unknown, recipient?: Session): Promise<void> {
    const bytes = this.#encode(value);
    this.#storedValue = bytes;
    this.#updateCount++;
    const recipients = [...this.#subscribers].filter(([session]) => (recipient ?? session) === session);
    await Promise.all(recipients.map(([, subscriber]) => subscriber.sendMessage([bytes])));
  }

  /** For a channel: `listener` receives the raw bytes of every write. */
  addPacketListener(listener: PacketListener): void {
    this.#packetListeners.push(listener);
  }

  /** For a channel: notifies one session. Nothing is stored, because another central could then read the response. */
  async sendMessage(session: Session, packets: readonly Bytes[]): Promise<void> {
    await this.#subscribers.get(session)?.sendMessage(packets);
  }

  async #addSubscriber(session: Session, send: (bytes: Bytes) => Promise<void>): Promise<void> {
    if (session.signal.aborted) return;
    this.#checkSecurity(session);
    const existingSubscriber = this.#subscribers.get(session);
    if (existingSubscriber) {
      existingSubscriber.send = send;
      return;
    }
    const removeAbortListener = onAbort(session.signal, () => this.unsubscribe(session));
    const subscriber = new ServedSubscriber(session, send, removeAbortListener);
    this.#subscribers.set(session, subscriber);
    const { subscribed } = this.#handler;
    const rollBack = (): void => {
      if (this.#subscribers.get(session) === subscriber) this.#removeSubscriber(session);
    };
    if (subscribed) await startBackgroundHandler(session, () => subscribed(true, session), rollBack);
  }

  /** @returns Whether `session` was subscribed. */
  #removeSubscriber(session: Session): boolean {
    this.#subscribers.get(session)?.close();
    return this.#subscribers.delete(session);
  }

  #encode(value: unknown): Bytes {
    return encodeValue(this.definition, this.definition.codec, value);
  }

  #decodeWrite(bytes: Bytes): unknown {
    const { writeCodec } = this.definition;
    try {
      return decodeValue(this.definition, writeCodec, bytes);
    } catch (cause) {
      const isTooShort = bytes.length < (writeCodec.size ?? 0);
      throw new AttError(isTooShort ? ATT.invalidAttributeValueLength : ATT.valueNotAllowed, { cause });
    }
  }
}
