import { bytesCodec } from '../codecs/bytes-codec.ts';
import type { Codec } from '../codecs/types.ts';
import { MAX_VALUE_LENGTH, checkLength } from '../protocol/att.ts';
import { PROPERTIES } from '../protocol/properties.ts';
import type { Property } from '../protocol/types.ts';
import { type UuidLike, shortUuid, uuid } from '../protocol/uuid.ts';
import { type Bytes, copyBytes, toHex } from '../util/bytes.ts';
import { BleError, invalid, messageOf } from '../util/errors.ts';
import { warnUnknownOptions } from '../util/option-names.ts';

/**
 * A characteristic definition, as `defineCharacteristic` returns it. `V` is the type of the values that the device
 * reports, and `W` the type of those that are written to it.
 */
export interface Characteristic<V = any, P extends Property = Property, W = V> {
  /** The UUID of the service, in canonical form. */
  readonly service: string;
  /** The UUID of the characteristic, in canonical form. */
  readonly uuid: string;
  /** The supported operations, which determine the methods of its proxy. */
  readonly properties: readonly P[];
  /** The codec of the values that are read or notified. */
  readonly codec: Codec<V>;
  /** The codec of the values that are written. It is `codec`, unless the definition specifies another. */
  readonly writeCodec: Codec<W>;
  /** Selects among services with the same UUID, in handle order. Default: 0. */
  readonly serviceIndex?: number;
  /** Selects among the service's characteristics with the same UUID, in handle order. Default: 0. */
  readonly index?: number;
  /** For a secondary service, the UUID of the primary service that includes it. */
  readonly includedIn?: string;
  /** Whether its values are omitted from `traffic` events, errors, the log and recordings. */
  readonly secret?: boolean;
  /** Identifies the characteristic in errors and the log. */
  readonly name?: string;
  /** Whether `properties` applies regardless of the properties that the device declares. */
  readonly overrideProperties?: boolean;
}

/** The characteristic definitions of a device, or of a part of one, by name. */
export type Profile = Readonly<Record<string, Characteristic>>;
/** The type of the values that a characteristic reports. */
export type ValueOf<C extends Characteristic> = ReturnType<C['codec']['decode']>;
/** The type of the values that are written to a characteristic. */
export type WriteValueOf<C extends Characteristic> = ReturnType<C['writeCodec']['decode']>;

const DEFINITION_FIELDS: Record<keyof Characteristic, true> = {
  service: true,
  uuid: true,
  properties: true,
  codec: true,
  writeCodec: true,
  serviceIndex: true,
  index: true,
  includedIn: true,
  secret: true,
  name: true,
  overrideProperties: true,
};

function throwMissingDecode(): never {
  throw new BleError('decode-failed', 'the codec has no decode function');
}

function throwMissingEncode(): never {
  throw new BleError('encode-failed', 'the codec has no encode function');
}

/** Whether `codec`, a result of `completeCodec`, was defined with a `decode` function. */
export function canDecode(codec: Codec<unknown>): boolean {
  return codec.decode !== throwMissingDecode;
}

/** Substitutes a function that throws for a missing `decode` or `encode`. */
export function completeCodec<T>(codec: Partial<Codec<T>>): Codec<T> {
  if (codec.decode && codec.encode) return codec as Codec<T>;
  if (!codec.decode && !codec.encode) throw invalid('A codec must have a decode function, an encode function or both');
  return {
    decode: codec.decode?.bind(codec) ?? throwMissingDecode,
    encode: codec.encode?.bind(codec) ?? throwMissingEncode,
  };
}

function checkIndex(name: string, index: number): void {
  if (index !== index >>> 0) throw invalid(`${name} must be a non-negative integer, received ${String(index)}`);
}

/**
 * Defines a characteristic once, for the typed client, the simulated device and the real peripheral.
 *
 * ```ts
 * import { codecs, defineCharacteristic } from 'blueproxy';
 *
 * const level = defineCharacteristic({ service: '180f', uuid: '2a19', properties: ['read'], codec: codecs.uint8 });
 * ```
 * @returns A frozen definition, with its UUIDs in canonical form.
 * @throws BleError `invalid-argument` if a field of `definition` is malformed.
 */
export function defineCharacteristic<P extends Property, V = Bytes, W = V>(definition: {
  /** The UUID of the service. */
  service: UuidLike;
  /** The UUID of the characteristic. */
  uuid: UuidLike;
  /** The supported operations, which determine the methods of its proxy. */
  properties: readonly P[];
  /** Default: raw bytes. If it lacks `encode` or `decode`, that direction is `encode-failed` or `decode-failed`. */
  codec?: Partial<Codec<V>>;
  /** The codec of written values, for a control point whose commands differ from its responses. Default: `codec`. */
  writeCodec?: Partial<Codec<W>>;
  /** Selects among services with the same UUID, in handle order. Default: 0. */
  serviceIndex?: number;
  /** Selects among the service's characteristics with the same UUID, in handle order. Default: 0. */
  index?: number;
  /** For a secondary service, the UUID of the primary service that includes it. */
  includedIn?: UuidLike;
  /** Omits its values from `traffic` events, errors, the log and recordings. Default: `false`. */
  secret?: boolean;
  /** Identifies the characteristic in errors and the log. Default: its key in the profile. */
  name?: string;
  /** Applies `properties` regardless of the properties that the device declares. Default: `false`. */
  overrideProperties?: boolean;
}): Characteristic<V, P, W> {
  const { properties, serviceIndex = 0, index = 0, secret = false, name, overrideProperties } = definition;
  warnUnknownOptions('defineCharacteristic', definition, DEFINITION_FIELDS);
  if (name !== undefined && typeof name !== 'string') throw invalid('name must be a string');
  if (!Array.isArray(properties) || !properties.every((property) => PROPERTIES.includes(property))) {
    throw invalid(`properties must be an array of ${PROPERTIES.join(', ')}`);
  }
  checkIndex('index', index);
  checkIndex('serviceIndex', serviceIndex);
  const codec = completeCodec(definition.codec ?? (bytesCodec as Codec<unknown> as Codec<V>));
  const characteristic = {
    service: uuid(definition.service),
    uuid: uuid(definition.uuid),
    properties: Object.freeze([...properties]),
    codec,
    writeCodec: definition.writeCodec ? completeCodec(definition.writeCodec) : (codec as Codec<unknown> as Codec<W>),
    serviceIndex,
    index,
    includedIn: definition.includedIn === undefined ? undefined : uuid(definition.includedIn),
    secret,
    ...(name && { name }),
    ...(overrideProperties && { overrideProperties }),
  };
  // A default `writeCodec` is not enumerable, so that `{ ...definition, codec }` uses the new codec for writes too.
  Object.defineProperty(characteristic, 'writeCodec', { enumerable: !!definition.writeCodec });
  return Object.freeze(characteristic);
}

function checkDefinition(definition: Characteristic): void {
  if (!definition?.codec) throw invalid('Expected a characteristic created by defineCharacteristic');
}

/** Validates `definition`, and restores the default `writeCodec` that a copy made with spread syntax lacks. */
export function completeDefinition<C extends Characteristic>(definition: C): C {
  checkDefinition(definition);
  return definition.writeCodec ? definition : (defineCharacteristic(definition) as Characteristic as C);
}

/** Whether the definition specifies a `writeCodec`. If so, a write is a command and not the next value. */
export function hasExplicitWriteCodec(definition: Characteristic): boolean {
  return Object.keys(definition).includes('writeCodec');
}

/** Returns a key that is equal for two definitions in the same service instance. */
export function getServiceKey({ includedIn, service, serviceIndex = 0 }: Characteristic): string {
  const parentPrefix = includedIn ? `${includedIn}#0>` : '';
  return `${parentPrefix}${service}#${serviceIndex}`;
}

/** Returns a key that is equal for two definitions of the same attribute. */
export function getCharacteristicKey(definition: Characteristic): string {
  checkDefinition(definition);
  return `${getServiceKey(definition)}/${definition.uuid}#${definition.index ?? 0}`;
}

/** The fields of a definition that an error message depends on. */
type AttributeInfo = Pick<Characteristic, 'uuid' | 'secret' | 'name'>;

/** Formats an attribute for a message, such as "heating (fff2)". */
export function getLabel(attribute: AttributeInfo): string {
  return attribute.name ? `${attribute.name} (${shortUuid(attribute.uuid)})` : shortUuid(attribute.uuid);
}

/**
 * Wraps the exception of a codec or framing in a `BleError`. For a secret attribute, it omits both `bytes` and `cause`,
 * whose message may quote the value.
 */
export function createCodecError(
  direction: 'encode' | 'decode',
  attribute: AttributeInfo,
  cause: unknown,
  bytes?: Bytes,
): BleError {
  const code = cause instanceof BleError && cause.code === 'overflow' ? cause.code : (`${direction}-failed` as const);
  const summary = `Cannot ${direction} the value of ${getLabel(attribute)}`;
  if (attribute.secret) return new BleError(code, summary, { uuid: attribute.uuid });
  const hexDump = bytes ? ` (bytes: ${toHex(bytes.subarray(0, MAX_VALUE_LENGTH)) || 'none'})` : '';
  return new BleError(code, `${summary}${hexDump}: ${messageOf(cause)}`, { uuid: attribute.uuid, cause });
}

/** Decodes a copy of `bytes`, so that neither the codec nor the receiver of its result can modify the original. */
export function decodeValue<T>(attribute: AttributeInfo, codec: Codec<T>, bytes: Bytes): T {
  try {
    return codec.decode(new Uint8Array(bytes));
  } catch (error) {
    throw createCodecError('decode', attribute, error, bytes);
  }
}

/** Encodes `value` into a new array. Throws `encode-failed`, or `too-long` if the result exceeds `maxLength` bytes. */
export function encodeValue<T>(
  attribute: AttributeInfo,
  codec: Codec<T>,
  value: T,
  maxLength = MAX_VALUE_LENGTH,
): Bytes {
  let bytes: Bytes;
  try {
    bytes = copyBytes(codec.encode(value));
  } catch (error) {
    throw createCodecError('encode', attribute, error);
  }
  checkLength(bytes, maxLength);
  return bytes;
}
