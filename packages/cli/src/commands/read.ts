import { type Format, decodeValue, formatValue, getCodec } from '../gatt/formats.ts';
import { connectToTarget, parseSelector } from '../gatt/selector.ts';
import type { Session } from '../session.ts';

export async function runRead(
  session: Session,
  device: string,
  selectorText: string,
  options: { as: Format },
): Promise<void> {
  const { peripheral, characteristic, path } = await connectToTarget(session, device, parseSelector(selectorText), [
    'read',
  ]);
  const codec = getCodec(options.as, characteristic);
  const bytes = await peripheral.characteristic(characteristic.definition).read();
  const value = decodeValue(options.as, codec, bytes);
  session.output.printResult({ ...path, hex: bytes, value }, [formatValue(value)]);
}
