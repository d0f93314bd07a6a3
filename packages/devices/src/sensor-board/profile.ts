import { type Characteristic, codecs, defineCharacteristic } from 'blueproxy';

// Definitions that read a property of `codecs` are wrapped in a function, so that bundlers can remove them if unused.

export const led: Characteristic<boolean, 'read' | 'write'> = /* @__PURE__ */ (() =>
  defineCharacteristic({
    service: 'cd48409a-f3cc-11ed-a05b-0242ac120003',
    uuid: 'cd48409b-f3cc-11ed-a05b-0242ac120003',
    // The original firmware lacks 'read'.
    properties: ['read', 'write'],
    codec: codecs.boolean,
  }))();

export const temperature: Characteristic<number, 'read' | 'notify'> = /* @__PURE__ */ (() =>
  defineCharacteristic({
    service: 'd888a9c2-f3cc-11ed-a05b-0242ac120003',
    uuid: 'd888a9c3-f3cc-11ed-a05b-0242ac120003',
    properties: ['read', 'notify'],
    codec: codecs.int8,
  }))();

/** Only one of the board's two service UUIDs fits into its advertisement. */
export const ADVERTISED_SERVICES: readonly string[] = /* @__PURE__ */ (() => Object.freeze([led.service]))();
