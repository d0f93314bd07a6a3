import {
  type Bytes,
  type LocalAttribute,
  type LocalCharacteristic,
  type LocalService,
  type Session,
  uuid,
} from 'blueproxy';
import { CONFIGURATION_DESCRIPTOR } from 'blueproxy/transport';
import type { RecordedCharacteristic, RecordedEvent, RecordedService } from '../format/recording.ts';
import { groupIntoExchanges } from './exchanges.ts';
import { NotificationPlayer, getEventValue } from './notification-player.ts';
import { ReplayedAttribute } from './replayed-attribute.ts';
import type { ReplayOptions } from './types.ts';

interface ReplayedDeviceOptions extends Pick<ReplayOptions, 'match'> {
  /** In a capture, the phone's stack paired and retried after a security error, so the app never received that error. */
  isCapture: boolean;
}

/** An attribute table for the mock, whose attributes behave as recorded. */
export class ReplayedDevice {
  readonly services: LocalService[];
  readonly #byHandle = new Map<number, ReplayedAttribute>();
  readonly #byLocalAttribute = new Map<LocalAttribute, ReplayedAttribute>();
  readonly #players = new WeakMap<Session, NotificationPlayer>();
  readonly #match: ReplayOptions['match'];

  constructor(table: readonly RecordedService[], events: readonly RecordedEvent[], options: ReplayedDeviceOptions) {
    this.#match = options.match;
    this.services = table.map((service) => this.#createService(service));
    for (const exchange of groupIntoExchanges(events, (handle) => this.#byHandle.has(handle))) {
      this.#byHandle.get(exchange.request.handle!)!.addExchange(exchange, options.isCapture);
    }
  }

  /**
   * Throws if the request was rejected or never recorded. This is the mock's `check` hook, because an error from an
   * attribute's handler would reach the caller as an ATT code without its message.
   */
  checkRequest(
    attribute: LocalAttribute,
    request: { operation: 'read' | 'write'; bytes?: Bytes; secret: boolean },
  ): void {
    const replayedAttribute = this.#byLocalAttribute.get(attribute);
    if (request.operation === 'read') replayedAttribute?.checkRead();
    else replayedAttribute?.checkWrite(request.bytes!, request.secret);
  }

  #createService({ uuid: serviceUuid, characteristics, includes }: RecordedService): LocalService {
    return {
      uuid: uuid(serviceUuid),
      characteristics: characteristics.map((characteristic) => this.#createCharacteristic(characteristic)),
      ...(includes && {
        includes: includes.map((included) => this.#createService({ ...included, includes: undefined })),
      }),
    };
  }

  #createCharacteristic(recorded: RecordedCharacteristic): LocalCharacteristic {
    const { handle, properties, descriptors = [] } = recorded;
    return Object.assign(this.#createAttribute(recorded), {
      properties: [...properties],
      // The mock adds the configuration descriptor itself.
      descriptors: descriptors
        .filter((descriptor) => uuid(descriptor.uuid) !== CONFIGURATION_DESCRIPTOR)
        .map((descriptor) => this.#createAttribute(descriptor)),
      subscribe: async (session: Session, send: (bytes: Bytes) => Promise<void>) =>
        this.#getPlayer(session).subscribe(handle, send, this.#byHandle.get(handle)!.takeSubscription()),
      unsubscribe: (session: Session) => this.#getPlayer(session).unsubscribe(handle),
    });
  }

  #createAttribute(recorded: { uuid: string; handle: number }): LocalAttribute {
    const replayedAttribute = new ReplayedAttribute(this.#match);
    const attribute: LocalAttribute = {
      uuid: uuid(recorded.uuid),
      read: async () => getEventValue(replayedAttribute.takeRead()),
      write: async (bytes, session) =>
        this.#getPlayer(session).handleWrite(replayedAttribute.findWriteSequence(bytes)!),
    };
    this.#byHandle.set(recorded.handle, replayedAttribute);
    this.#byLocalAttribute.set(attribute, replayedAttribute);
    return attribute;
  }

  #getPlayer(session: Session): NotificationPlayer {
    if (!this.#players.has(session)) this.#players.set(session, new NotificationPlayer(session));
    return this.#players.get(session)!;
  }
}
