import { createInputError } from '../cli-error.ts';
import { parseDeviceId } from './device-id.ts';
import { type TableFormat, parseInlineList, readListFile } from './lists.ts';

export const SENSOR_KEYS_VARIABLE = 'BLUEPROXY_SENSOR_KEYS';
const ADDRESS_DIGIT_COUNT = 12;

const TABLE_FORMAT: TableFormat = {
  columns: { id: /^(device|sensor|id|uuid)+$/, address: /^(device|sensor|bluetooth|ble|bd)?(mac|addr|address)+$/ },
  // Beside an address, a column such as `sensor` or `id` may have a label instead of a device id.
  toFields: ({ id, address, key = '' }) => (parseDeviceId(id ?? '') ? [id, key, address] : [address ?? '', key]),
};

/** Hex keys by device id. Decryption needs the sensor's address, so that is required if the id is not one, as on macOS. */
export type SensorKeys = Record<string, string | { key: string; address: string }>;

/** Loads the decryption keys from `file`, or from the environment if there is no file. */
export async function loadSensorKeys(file: string | undefined): Promise<SensorKeys> {
  const entries =
    file === undefined
      ? parseInlineList(process.env[SENSOR_KEYS_VARIABLE] ?? '', SENSOR_KEYS_VARIABLE)
      : await readListFile(file, 'keys file', TABLE_FORMAT);
  const keys: SensorKeys = {};
  for (const { fields, location } of entries) {
    const [idText = '', keyText = '', addressText, ...extraFields] = fields
      .flatMap((field) => field.split('='))
      .filter(Boolean);
    const id = parseDeviceId(idText.replace(/:$/, ''));
    const key = keyText.replace(/^0x|[:-]/gi, '').toLowerCase();
    const address = addressText && parseDeviceId(addressText);
    const hasInvalidAddress = addressText !== undefined && address?.length !== ADDRESS_DIGIT_COUNT;
    if (!id || extraFields.length > 0 || hasInvalidAddress) {
      throw createInputError(`${location} is not a sensor's id followed by its key`);
    }
    if (!/^[\da-f]{32}$/.test(key)) throw createInputError(`${location} has no key of 32 hex digits`);
    if (id.length !== ADDRESS_DIGIT_COUNT && !address) {
      throw createInputError(`${location} needs the sensor's address after its key`);
    }
    if (id in keys) throw createInputError(`${location} has a duplicate id`);
    keys[id] = address ? { key, address } : key;
  }
  return keys;
}
