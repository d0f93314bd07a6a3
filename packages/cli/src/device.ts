import type { PeripheralProxy } from 'blueproxy';
import { CliError, createInputError, formatList } from './cli-error.ts';
import { parseDeviceId } from './input/device-id.ts';
import { formatDuration } from './input/numbers.ts';
import type { Session } from './session.ts';

/** After the first match, the scan continues this long to detect a duplicate name. Most devices advertise more often. */
const DUPLICATE_NAME_SCAN_MS = 2000;
const MOCK_DUPLICATE_NAME_SCAN_MS = 150;
const MAX_COLLECTED_DEVICE_COUNT = 64;

/** Removes the NUL padding and whitespace that firmware leaves in a name. Returns undefined for an empty name. */
export function trimName(name: string | undefined): string | undefined {
  // oxlint-disable-next-line no-control-regex
  return name?.replace(/\0+$/, '').trim() || undefined;
}

/** Normalizes a name for case-insensitive comparison. */
export function normalizeName(name: string): string {
  return name.trim().normalize().toLowerCase();
}

/** Returns `name (id)`, or the id alone. The result is not escaped for the terminal. */
export function formatDevice({ id, name }: { id: string; name?: string | null }): string {
  const trimmedName = trimName(name ?? undefined);
  return trimmedName ? `${trimmedName} (${id})` : id;
}

/** Returns the fields that identify a device in JSON output. */
export function getIdentity({ id, name }: PeripheralProxy): { id: string; name: string | null } {
  return { id, name: trimName(name) ?? null };
}

export function validateDeviceArgument(idOrName: string): void {
  if (idOrName.trim() === '') throw createInputError('The device argument is empty, expected an id or a name');
}

async function findByName(session: Session, requestedName: string): Promise<PeripheralProxy> {
  const { output, timeoutMs } = session;
  const central = await session.getCentral();
  const matches = new Map<string, PeripheralProxy>();
  const otherNames = new Set<string>();
  output.showStatus(`Looking for ${requestedName}…`);
  const results = await central.scan({}, { duplicates: true, duration: Infinity });
  const scheduleStop = (delayMs: number): NodeJS.Timeout | undefined =>
    delayMs < Infinity ? setTimeout(() => central.stopScan(), delayMs) : undefined;
  let timer = scheduleStop(timeoutMs);
  try {
    for await (const result of results) {
      const name = trimName(result.advertisement.name);
      if (name === undefined) continue;
      if (normalizeName(name) !== normalizeName(requestedName)) {
        if (otherNames.size < MAX_COLLECTED_DEVICE_COUNT) otherNames.add(`"${name}"`);
        continue;
      }
      if (matches.size === 0) {
        clearTimeout(timer);
        timer = scheduleStop(session.isMocked ? MOCK_DUPLICATE_NAME_SCAN_MS : DUPLICATE_NAME_SCAN_MS);
      }
      if (matches.size < MAX_COLLECTED_DEVICE_COUNT) matches.set(result.peripheral.id, result.peripheral);
    }
  } finally {
    clearTimeout(timer);
  }

  if (matches.size > 1) {
    const ids = formatList([...matches.keys()].toSorted());
    throw new CliError(
      'ambiguous',
      `${matches.size} devices are named "${requestedName}". Use one of their ids: ${ids}`,
    );
  }
  const [match] = matches.values();
  if (match) return match;
  const hint =
    otherNames.size > 0
      ? `Devices in range: ${formatList([...otherNames])}`
      : 'Check that it is on, in range, and not connected to another central';
  throw new CliError(
    'peripheral-not-found',
    `No device named "${requestedName}" was found in ${formatDuration(timeoutMs)}. ${hint}`,
  );
}

async function findById(session: Session, id: string): Promise<PeripheralProxy> {
  const central = await session.getCentral();
  // A real transport receives the device's name while it connects. The mock connects without scanning, so scan first.
  return session.isMocked ? central.find({ id }) : central.peripheral(id);
}

/** Resolves a device argument, which is an id if it has the format of one, and otherwise a name. */
export async function findDevice(session: Session, idOrName: string): Promise<PeripheralProxy> {
  validateDeviceArgument(idOrName);
  const id = parseDeviceId(idOrName) ?? (await findByName(session, idOrName)).id;
  return findById(session, id);
}

async function connectWithStatus({ output }: Session, peripheral: PeripheralProxy): Promise<PeripheralProxy> {
  output.showStatus(`Connecting to ${formatDevice(peripheral)}…`);
  await peripheral.connect();
  return peripheral;
}

export async function connectById(session: Session, id: string): Promise<PeripheralProxy> {
  return connectWithStatus(session, await findById(session, id));
}

export async function connectToDevice(session: Session, idOrName: string): Promise<PeripheralProxy> {
  return connectWithStatus(session, await findDevice(session, idOrName));
}
