import type { AttError, LocalAttribute, LocalCharacteristic, LocalService, Session } from 'blueproxy';
import type { HostAttribute, HostCharacteristic, HostConnection, HostService } from './ble-host.ts';

type GetSession = (connection: HostConnection) => Session;

function createHostAttribute(local: LocalAttribute, getSession: GetSession): HostAttribute {
  // The remaining parts of a long read are taken from the value of the first part.
  let value: Buffer = Buffer.alloc(0);
  return {
    uuid: local.uuid.toUpperCase(),
    onPartialRead(connection, offset, done) {
      if (offset > 0) return done(0, value.subarray(offset));
      local.read(getSession(connection)).then(
        (bytes) => {
          value = Buffer.from(bytes);
          done(0, value);
        },
        (error: AttError) => done(error.attCode),
      );
    },
    onWrite(connection, _needsResponse, bytes, done) {
      local.write(new Uint8Array(bytes), getSession(connection)).then(
        () => done(0),
        (error: AttError) => done(error.attCode),
      );
    },
  };
}

/** ble-host never calls back for a value that is pending when the link ends, so the session's signal settles those. */
function createSender(
  { signal }: Session,
  send: (value: Buffer, onSent: () => void) => boolean,
): (bytes: Uint8Array) => Promise<void> {
  const pendingCallbacks = new Set<() => void>();
  signal.addEventListener('abort', () => pendingCallbacks.forEach((onSent) => onSent()));
  return (bytes) =>
    new Promise((resolve) => {
      const onSent = (): void => {
        pendingCallbacks.delete(onSent);
        resolve();
      };
      pendingCallbacks.add(onSent);
      if (signal.aborted || !send(Buffer.from(bytes), onSent)) onSent();
    });
}

function createHostCharacteristic(
  local: LocalCharacteristic,
  getSession: GetSession,
  isSecure: boolean,
): HostCharacteristic {
  const subscribers = new WeakSet<HostConnection>();
  const isWritable = local.properties.some((property) => property.startsWith('write'));
  const host: HostCharacteristic = {
    ...createHostAttribute(local, getSession),
    ...(isSecure && local.properties.includes('read') && { readPerm: 'encrypted' }),
    ...(isSecure && isWritable && { writePerm: 'encrypted' }),
    properties: local.properties.map((name) => (name === 'writeWithoutResponse' ? 'write-without-response' : name)),
    descriptors: local.descriptors.map((descriptor) => ({
      ...createHostAttribute(descriptor, getSession),
      readPerm: 'open',
      writePerm: 'open',
    })),
    onSubscriptionChange(connection, notification, indication) {
      const session = getSession(connection);
      if (!notification && !indication) {
        if (subscribers.delete(connection)) local.unsubscribe(session);
        return;
      }
      if (subscribers.has(connection)) return;
      subscribers.add(connection);
      const updateType = notification ? 'notify' : 'indicate';
      local.subscribe(
        session,
        createSender(session, (value, onSent) => host[updateType]!(connection, value, onSent)),
      );
    },
  };
  return host;
}

/** Converts `services` to ble-host's format. The characteristics in `secureUuids` require an encrypted link. */
export function createHostTable(
  services: readonly LocalService[],
  getSession: GetSession,
  secureUuids: string[],
): HostService[] {
  return services.flatMap(({ uuid, characteristics, includes = [] }) => {
    const includedServices = createHostTable(includes, getSession, secureUuids).map((service) => ({
      ...service,
      isSecondaryService: true,
    }));
    const hostCharacteristics = characteristics.map((local) =>
      createHostCharacteristic(local, getSession, secureUuids.includes(local.uuid)),
    );
    return [
      ...includedServices,
      { uuid: uuid.toUpperCase(), characteristics: hostCharacteristics, includes: includedServices },
    ];
  });
}

/** ble-host cannot declare included services, so this creates the response to a search for them, one entry at a time. */
export function createIncludeResponse(table: HostService[], pdu: Buffer): Buffer | undefined {
  if (pdu[0] !== 0x08 || pdu.readUInt16LE(5) !== 0x2802) return undefined;
  const parent = table.find((service) => service.endHandle === pdu.readUInt16LE(3));
  if (!parent) return undefined;
  const index = Math.max(0, pdu.readUInt16LE(1) - parent.startHandle! - 1);
  const included = parent.includes?.[index];
  if (!included) return undefined;
  const shortUuid = /^0000(.{4})-0000-1000-8000-00805F9B34FB$/.exec(included.uuid)?.[1];
  const fields = [
    parent.startHandle! + 1 + index,
    included.startHandle!,
    included.endHandle!,
    ...(shortUuid ? [parseInt(shortUuid, 16)] : []),
  ];
  return Buffer.from([0x09, 2 * fields.length, ...fields.flatMap((field) => [field & 0xff, field >> 8])]);
}
