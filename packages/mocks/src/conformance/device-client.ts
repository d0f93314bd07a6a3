// Helpers that operate the conformance device through a link.
import {
  type Characteristic,
  type Link,
  type RemoteAttribute,
  type RemoteCharacteristic,
  type Session,
  type ValueOf,
  toHex,
  uuid,
} from 'blueproxy';
import { sessionsByToken } from './device.ts';
import { COMMAND, profile } from './profile.ts';

/** Returns the integers from 0 to `length - 1`. */
export const createRange = (length: number): number[] => Array.from({ length }, (_, index) => index);

export async function findCharacteristic(link: Link, definition: Characteristic): Promise<RemoteCharacteristic> {
  const service = (await link.services(definition.service))[definition.serviceIndex ?? 0];
  const characteristics = (await service?.characteristics()) ?? [];
  const match = characteristics.filter((candidate) => candidate.uuid === definition.uuid)[definition.index ?? 0];
  if (!match) throw new Error(`Discovery did not find the characteristic ${definition.uuid}`);
  return match;
}

export async function findDescriptor(
  characteristic: RemoteCharacteristic,
  descriptorUuid: string,
): Promise<RemoteAttribute> {
  const match = (await characteristic.descriptors()).find((candidate) => candidate.uuid === uuid(descriptorUuid));
  if (!match) throw new Error(`Discovery did not find the descriptor ${descriptorUuid}`);
  return match;
}

export const readValue = async (link: Link, definition: Characteristic): Promise<Uint8Array> =>
  (await findCharacteristic(link, definition)).read();

export async function readDeviceStatus(link: Link): Promise<ValueOf<typeof profile.status>> {
  return profile.status.codec.decode(new Uint8Array(await readValue(link, profile.status)));
}

/** Subscribes, and returns an array to which the first byte of each notified value is appended. */
export async function collectFirstBytes(characteristic: RemoteCharacteristic): Promise<number[]> {
  const firstBytes: number[] = [];
  await characteristic.subscribe((bytes) => firstBytes.push(bytes[0]!));
  return firstBytes;
}

/** Writes a `COMMAND` and its arguments to the control characteristic. */
export async function sendCommand(link: Link, ...bytes: number[]): Promise<void> {
  await (await findCharacteristic(link, profile.control)).write(Uint8Array.from(bytes));
}

/** Returns the device's session for `link`, or `undefined` if the device runs in another process. */
export async function getDeviceSession(link: Link): Promise<Session | undefined> {
  const tokenBytes = createRange(8).map(() => Math.floor(Math.random() * 256));
  const token = toHex(Uint8Array.from(tokenBytes));
  sessionsByToken.set(token, undefined);
  try {
    await sendCommand(link, COMMAND.captureSession, ...tokenBytes);
    return sessionsByToken.get(token);
  } finally {
    sessionsByToken.delete(token);
  }
}
