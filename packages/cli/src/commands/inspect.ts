import { connectToDevice, formatDevice, getIdentity } from '../device.ts';
import { type InspectedService, type ReadScope, inspectDevice } from '../gatt/inspect-device.ts';
import { DESCRIPTOR_NAMES } from '../gatt/names.ts';
import type { Session } from '../session.ts';
import { renderTree } from './inspect-tree.ts';
import { renderTypeScript } from './inspect-typescript.ts';

export interface InspectOptions {
  ts?: boolean;
  /** False with --no-read. */
  read: boolean;
}

function toJsonService({ uuid, index, name, incomplete, characteristics }: InspectedService): object {
  return {
    uuid,
    index,
    name: name ?? null,
    incomplete,
    characteristics: characteristics.map((characteristic) => ({
      uuid: characteristic.uuid,
      index: characteristic.index,
      name: characteristic.known?.name ?? null,
      description: characteristic.description ?? null,
      properties: characteristic.properties,
      ...characteristic.readResult,
      descriptors: characteristic.descriptors.map((descriptor) => ({
        uuid: descriptor.uuid,
        name: DESCRIPTOR_NAMES.get(descriptor.uuid) ?? null,
        ...descriptor.readResult,
      })),
    })),
  };
}

function getReadScope(options: InspectOptions): ReadScope {
  if (!options.read) return 'none';
  return options.ts ? 'descriptions' : 'all';
}

export async function runInspect(session: Session, device: string, options: InspectOptions): Promise<void> {
  const { output } = session;
  const peripheral = await connectToDevice(session, device);
  const deviceLabel = formatDevice(peripheral);
  output.showStatus(`Discovering ${deviceLabel}…`);
  const { services, connectionError } = await inspectDevice(session, peripheral, getReadScope(options));

  const identity = getIdentity(peripheral);
  if (options.ts) {
    const typescript = renderTypeScript(deviceLabel, services);
    output.printResult({ ...identity, typescript }, [typescript.trimEnd()]);
  } else {
    const lines = renderTree(deviceLabel, services, output.stdout);
    output.printResult({ ...identity, services: services.map(toJsonService) }, lines);
  }
  if (connectionError) throw connectionError.withSentence('The remaining attributes were not read');
}
