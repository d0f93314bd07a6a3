import { ATT, MAX_VALUE_LENGTH, shortUuid } from 'blueproxy/transport';
import type { AttError, Bytes, LocalAttribute, LocalCharacteristic, LocalService } from 'blueproxy';
import { CCCD_VALUE } from '../att/pdu.ts';
import type { Bleno, CharacteristicOptions, ConnectionHandle } from './bleno-api.ts';
import { CCCD_WRITE_EVENT, type CccdWriteListener, type SendValue, type UpdateType } from './bleno-hci.ts';
import type { CentralSession } from './central-session.ts';

/** Returns undefined if the session has ended. */
type GetCentral = (connection: ConnectionHandle) => CentralSession | undefined;

const ATT_SUCCESS = 0;
const EMPTY_VALUE = Buffer.alloc(0);

const toBlenoUuid = (uuid: string): string => shortUuid(uuid).replaceAll('-', '');
const toAttCode = (error: unknown): number => (error as AttError).attCode ?? ATT.unlikelyError;

/** The handlers never respond after the link has ended: bleno would throw, or use the next link with the same handle. */
function createAttributeOptions(attribute: LocalAttribute, getCentral: GetCentral): CharacteristicOptions {
  return {
    uuid: toBlenoUuid(attribute.uuid),

    async onReadRequest(connection, offset, respond) {
      const central = getCentral(connection);
      if (!central) return;
      try {
        const { lastRead } = central;
        const isContinuation = offset > 0 && lastRead?.attribute === attribute;
        const value = isContinuation ? lastRead.value : await attribute.read(central.session);
        central.lastRead = { attribute, value };
        if (central.hasEnded) return;
        respond(offset > value.length ? ATT.invalidOffset : ATT_SUCCESS, Buffer.from(value.subarray(offset)));
      } catch (error) {
        if (!central.hasEnded) respond(toAttCode(error), EMPTY_VALUE);
      }
    },

    async onWriteRequest(connection, data, offset, _withoutResponse, respond) {
      const central = getCentral(connection);
      if (!central) return;
      // bleno reassembles a long write, so a nonzero offset is a write to the middle of the value.
      if (offset > 0) return respond(ATT.invalidOffset);
      if (data.length > MAX_VALUE_LENGTH) return respond(ATT.invalidAttributeValueLength);
      const attCode = await attribute.write(new Uint8Array(data), central.session).then(() => ATT_SUCCESS, toAttCode);
      if (!central.hasEnded) respond(attCode);
    },
  };
}

/** Selects the type that the central has enabled if the characteristic supports it, and otherwise the supported type. */
function selectUpdateType({ properties }: LocalCharacteristic, cccdValue: number): UpdateType {
  if (!properties.includes('notify')) return 'indicate';
  return cccdValue & CCCD_VALUE.notify || !properties.includes('indicate') ? 'notify' : 'indicate';
}

function createCharacteristic(bleno: Bleno, characteristic: LocalCharacteristic, getCentral: GetCentral): object {
  const subscribers = new WeakMap<CentralSession, (bytes: Bytes) => Promise<void>>();

  /** Resolves with the ATT code of the response. */
  async function subscribe(central: CentralSession, updateType: UpdateType, send: SendValue): Promise<number> {
    const wasSubscribed = subscribers.has(central);
    subscribers.set(central, (bytes) => central[updateType](send, bytes));
    if (wasSubscribed) return ATT_SUCCESS;
    try {
      await characteristic.subscribe(central.session, async (bytes) => subscribers.get(central)?.(bytes));
      return ATT_SUCCESS;
    } catch (error) {
      subscribers.delete(central);
      return toAttCode(error);
    }
  }

  function unsubscribe(connection: ConnectionHandle): void {
    const central = getCentral(connection);
    if (central && subscribers.delete(central)) characteristic.unsubscribe(central.session);
  }

  const handleCccdWrite: CccdWriteListener = async (connection, cccdValue, senders, respond) => {
    const central = getCentral(connection);
    if (!central) return;
    if (!(cccdValue & (CCCD_VALUE.notify | CCCD_VALUE.indicate))) {
      unsubscribe(connection);
      return respond(ATT_SUCCESS);
    }
    const updateType = selectUpdateType(characteristic, cccdValue);
    const attCode = await subscribe(central, updateType, senders[updateType]);
    if (!central.hasEnded) respond(attCode);
  };

  return new bleno.Characteristic({
    ...createAttributeOptions(characteristic, getCentral),
    // bleno calls this when a subscribed central disconnects.
    onUnsubscribe: unsubscribe,
    properties: characteristic.properties,
    // bleno's `Descriptor` has a fixed value. A `Characteristic` in its position has its handlers called instead.
    descriptors: characteristic.descriptors.map(
      (descriptor) => new bleno.Characteristic(createAttributeOptions(descriptor, getCentral)),
    ),
  }).on(CCCD_WRITE_EVENT, handleCccdWrite);
}

/** Converts `services` to the objects that bleno's `setServices` takes. */
export function createBlenoServices(bleno: Bleno, services: readonly LocalService[], getCentral: GetCentral): object[] {
  return services.map((service) => {
    const characteristics = service.characteristics.map((local) => createCharacteristic(bleno, local, getCentral));
    return new bleno.PrimaryService({ uuid: toBlenoUuid(service.uuid), characteristics });
  });
}
