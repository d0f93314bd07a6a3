import { codecs, defineCharacteristic } from 'blueproxy';

const codec = codecs.uint8;

export const sensor = {
  level: defineCharacteristic({ service: 'fff0', uuid: 'fff1', properties: ['read', 'write', 'notify'], codec }),
  model: defineCharacteristic({ service: '180a', uuid: '2a24', properties: ['read'], codec: codecs.utf8 }),
  /** On the Web Bluetooth blocklist. */
  serialNumber: defineCharacteristic({ service: '180a', uuid: '2a25', properties: ['read'], codec: codecs.utf8 }),
};

/** A characteristic whose service is in none of the page's profiles. */
export const unlisted = defineCharacteristic({ service: 'ffe0', uuid: 'ffe1', properties: ['read'], codec });
