import { ATT, ignore, packetLimit } from 'blueproxy/transport';
import { AttError, type Bytes, GattServer, type Session, codecs, toHex } from 'blueproxy';
import {
  COMMAND,
  READ_ERROR_CODE,
  SUBSCRIBE_ERROR_CODE,
  USER_DESCRIPTION,
  WRITABLE_DESCRIPTOR,
  WRITE_ERROR_CODE,
  WRITE_RECEIVED_MARKER,
  included,
  profile,
} from './profile.ts';
import { createLayoutServer } from './table-layouts.ts';
import type { Capabilities, TableLayout } from './types.ts';

/**
 * A case adds a token as a key and sends it with `COMMAND.captureSession`. The device then stores the sender's session
 * under it, provided that it runs in the same process.
 */
export const sessionsByToken = new Map<string, Session | undefined>();

/** Returns bytes that differ from their neighbours, so that a wrong offset is detected. */
export const createBytePattern = (length: number): Bytes => Uint8Array.from({ length }, (_, index) => index % 251);

const createRejectingHandler = (attCode: number) => (): never => {
  throw new AttError(attCode);
};
const waitForever = (): Promise<never> => new Promise(ignore);

/**
 * Creates the GATT server of the conformance device. The cases control it only over GATT, so it may run in another
 * process or on another machine.
 * @param options - With `includedServices: true`, the server also has an included service. With `layout`, it has the
 * table of the `tableChanges` cases instead, in that layout.
 */
export function conformanceServer(
  options: Pick<Capabilities, 'includedServices'> & { layout?: TableLayout } = {},
): GattServer {
  if (options.layout) return createLayoutServer(options.layout);
  const packetLog: number[] = [];
  const subscribers = new Set<Session>();
  const state = { descriptorValue: 0, receivedByteCount: 0 };

  const sendValues = async (
    name: 'notifying' | 'indicating' | 'notifyingOnSubscribe',
    values: Uint8Array[],
  ): Promise<void> => {
    for (const value of values) await server.update(name, value);
  };
  const handleCommand = (bytes: Bytes, session: Session): void => {
    const [command, valueCount = 0] = bytes;
    const sequence = Array.from({ length: valueCount }, (_, index) => Uint8Array.of(index));
    const fullPacket = createBytePattern(packetLimit(session.mtu));
    const edgeCases = [Uint8Array.of(7), Uint8Array.of(7), new Uint8Array(), fullPacket];
    const token = toHex(bytes.subarray(1));
    // Sending is not awaited, because some stacks cannot confirm an indication until this write has its response.
    if (command === COMMAND.notify) sendValues('notifying', sequence).catch(ignore);
    if (command === COMMAND.indicate) sendValues('indicating', sequence).catch(ignore);
    if (command === COMMAND.notifyEdgeCases) sendValues('notifying', edgeCases).catch(ignore);
    if (command === COMMAND.captureSession && sessionsByToken.has(token)) sessionsByToken.set(token, session);
  };
  const rejectingHandlers = {
    read: createRejectingHandler(READ_ERROR_CODE),
    write: createRejectingHandler(WRITE_ERROR_CODE),
  };

  const servedProfile = (options.includedServices ? { ...profile, included } : profile) as typeof profile;
  const server = new GattServer(servedProfile, {
    stored: {
      value: Uint8Array.of(42),
      descriptors: {
        [USER_DESCRIPTION.uuid]: { value: codecs.utf8.encode(USER_DESCRIPTION.text) },
        [WRITABLE_DESCRIPTOR]: {
          value: Uint8Array.of(0),
          write([firstByte = 0]) {
            state.descriptorValue = firstByte;
          },
        },
      },
    },
    rejecting: {
      ...rejectingHandlers,
      subscribed: createRejectingHandler(SUBSCRIBE_ERROR_CODE),
      descriptors: { [WRITABLE_DESCRIPTOR]: rejectingHandlers },
    },
    forbidden: {
      read: createRejectingHandler(ATT.readNotPermitted),
      write: createRejectingHandler(ATT.writeNotPermitted),
    },
    unresponsive: {
      read: waitForever,
      write: () => server.update('notifying', Uint8Array.of(WRITE_RECEIVED_MARKER)).then(waitForever, waitForever),
    },
    control: { write: handleCommand },
    notifying: {
      read: () => Uint8Array.of(0xee),
      subscribed: (isEnabled, session) => (isEnabled ? subscribers.add(session) : subscribers.delete(session)),
    },
    notifyingOnSubscribe: {
      subscribed: (isEnabled) => isEnabled && sendValues('notifyingOnSubscribe', [Uint8Array.of(1), Uint8Array.of(2)]),
    },
    packetLog: {
      read: () => Uint8Array.from(packetLog),
      write(bytes) {
        packetLog.push(bytes[0] ?? 0);
        state.receivedByteCount += bytes.length;
      },
    },
    status: { read: (session) => ({ ...state, mtu: session.mtu, subscriberCount: subscribers.size }) },
    firstDuplicate: { value: Uint8Array.of(1) },
    secondDuplicate: { value: Uint8Array.of(2) },
    inFirstService: { value: Uint8Array.of(1) },
    inSecondService: { value: Uint8Array.of(2) },
    shortUuid: { value: Uint8Array.of(3) },
    encrypted: { value: Uint8Array.of(4), security: 'encrypted' },
    authenticated: { value: Uint8Array.of(5), security: 'authenticated' },
    ...(options.includedServices && { included: { value: Uint8Array.of(6) } }),
  });
  return server as GattServer;
}
