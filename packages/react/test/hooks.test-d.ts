import { type PeripheralProxy, codecs, defineCharacteristic } from 'blueproxy';
import { useCharacteristic } from 'blueproxy/react';

const level = defineCharacteristic({ service: '180f', uuid: '2a19', properties: ['notify'], codec: codecs.uint8 });

export function useTypedValue(peripheral: PeripheralProxy): [number | undefined, string | undefined] {
  const { value } = useCharacteristic(peripheral, level);
  // @ts-expect-error: the value has the codec's type
  return [value, value];
}
