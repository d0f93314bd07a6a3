// Every schema has an explicit message, because valibot's default messages quote the value, which may be long or secret.
import { uuid } from 'blueproxy';
import { DEFAULT_MTU, propertiesOf } from 'blueproxy/transport';
import * as v from 'valibot';
import { MAX_MTU_BYTES, REJECTION_CODES } from './events.ts';

const EVENT_KINDS = ['read', 'write', 'notification', 'subscribe', 'unsubscribe', 'connect', 'disconnect'];

/** valibot's `object` and `record` also accept arrays. */
function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

function isUuid(value: unknown): boolean {
  try {
    return typeof value === 'string' && Boolean(uuid(value));
  } catch {
    return false;
  }
}

function isHex(value: unknown): boolean {
  return typeof value === 'string' && value.length % 2 === 0 && !/[^\da-f]/i.test(value);
}

function isCompanyId(key: string): boolean {
  return /^\d{1,5}$/.test(key) && Number(key) <= 0xffff;
}

function integer(min: number, max: number): v.GenericSchema {
  const isInRange = (value: unknown): boolean =>
    typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max;
  return v.custom(isInRange, `must be an integer from ${min} to ${max}`);
}

function oneOf(choices: readonly string[]): v.GenericSchema {
  return v.picklist(choices, `must be one of ${choices.join(', ')}`);
}

function array(item: v.GenericSchema): v.GenericSchema {
  return v.array(item, 'must be an array');
}

/** Unknown keys are allowed, so that a user can add notes and a later release can add fields. */
function object(entries: v.ObjectEntries): v.GenericSchema {
  return v.pipe(v.custom<Record<string, unknown>>(isObject, 'must be an object'), v.object(entries, 'is missing'));
}

/** The keys are checked first, because `record` skips `__proto__` and would put an invalid key into the error's path. */
function dictionary(keyDescription: string, isKey: (key: string) => boolean, item: v.GenericSchema): v.GenericSchema {
  const hasValidKeys = (value: unknown): boolean => isObject(value) && Object.keys(value).every(isKey);
  return v.pipe(
    v.custom<Record<string, unknown>>(hasValidKeys, `must be an object whose keys are ${keyDescription}`),
    v.record(v.string(), item),
  );
}

/** Creates the schema of version 1. It is not a module constant, so that a bundler can drop valibot where it is unused. */
export function createRecordingSchema(): v.GenericSchema {
  const string = v.string('must be a string');
  const boolean = v.boolean('must be true or false');
  const number = v.custom(Number.isFinite, 'must be a number');
  const uuidString = v.custom(isUuid, 'must be a UUID');
  const hex = v.custom(isHex, 'must be pairs of hex digits');
  const handle = integer(1, 0xffff);
  const attributeEntries = {
    handle,
    properties: array(oneOf(propertiesOf(() => true))),
    descriptors: v.optional(array(object({ uuid: uuidString, handle }))),
  };
  const serviceEntries = {
    uuid: uuidString,
    characteristics: array(object({ uuid: uuidString, ...attributeEntries })),
  };
  const advertisement = object({
    name: v.optional(string),
    services: v.optional(array(uuidString)),
    manufacturerData: v.optional(dictionary('company identifiers', isCompanyId, hex)),
    serviceData: v.optional(dictionary('UUIDs', isUuid, hex)),
    solicitedServices: v.optional(array(uuidString)),
    txPower: v.optional(number),
    connectable: v.optional(boolean),
  });
  const event = object({
    at: v.custom((value) => Number.isFinite(value) && (value as number) >= 0, 'must be 0 or more milliseconds'),
    kind: oneOf(EVENT_KINDS),
    handle: v.optional(handle),
    hex: v.optional(hex),
    withoutResponse: v.optional(boolean),
    attCode: v.optional(integer(1, 0xff)),
    error: v.optional(oneOf(REJECTION_CODES)),
  });
  const unresolvedAttribute = object({
    service: v.optional(uuidString),
    uuid: v.optional(uuidString),
    ...attributeEntries,
  });
  const device = object({
    id: v.custom((value) => typeof value === 'string' && value.trim() !== '', 'must be a non-empty string'),
    name: v.optional(string),
    advertisement: v.optional(advertisement),
    rssi: v.optional(number),
    mtu: v.optional(integer(DEFAULT_MTU, MAX_MTU_BYTES)),
    services: array(object({ ...serviceEntries, includes: v.optional(array(object(serviceEntries))) })),
    unnamed: v.optional(array(unresolvedAttribute)),
    events: array(event),
  });
  return object({
    version: v.literal(1, 'must be 1'),
    capture: v.optional(string),
    truncated: v.optional(boolean),
    warnings: v.optional(array(string)),
    devices: array(device),
  });
}
