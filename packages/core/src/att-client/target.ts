import {
  type Characteristic,
  completeDefinition,
  getCharacteristicKey,
  getLabel,
} from '../definitions/characteristic.ts';
import type { Property } from '../protocol/types.ts';
import { shortUuid } from '../protocol/uuid.ts';
import type { RemoteCharacteristic } from '../transport/link.ts';
import { toHex } from '../util/bytes.ts';
import { BleError } from '../util/errors.ts';

/** Identifies the attribute that a call accesses, independently of any connection: a characteristic or a descriptor. */
export interface Target {
  /** The characteristic, or the one that the descriptor belongs to. */
  readonly definition: Characteristic;
  /** Equal for any two targets that identify the same attribute. */
  readonly key: string;
  readonly uuid: string;
  readonly isDescriptor: boolean;
  /** If true, the value must not appear in logs, events or errors. */
  readonly secret: boolean;
  /** For messages: the definition's `name`, or else the first profile key under which the definition was used. */
  name?: string;
}

/** Creates the target for a characteristic or, given `descriptorUuid`, for one of its descriptors. */
export function createTarget(characteristic: Characteristic, descriptorUuid?: string): Target {
  const definition = completeDefinition(characteristic);
  return {
    definition,
    key: getCharacteristicKey(definition) + (descriptorUuid ?? ''),
    uuid: descriptorUuid ?? definition.uuid,
    isDescriptor: descriptorUuid !== undefined,
    secret: !!definition.secret,
    name: definition.name,
  };
}

/** Formats an attribute and optionally its value for the log, as in 'level (2a19): 57'. A secret value is redacted. */
export function formatAccess(target: Target, bytes?: Uint8Array): string {
  const label = getLabel(target);
  if (!bytes) return label;
  if (target.secret) return `${label}: (secret)`;
  return `${label}: ${toHex(bytes) || '(empty)'}`;
}

/**
 * Returns the first of `candidates` that the device declares, or simply the first if the definition has
 * `overrideProperties`. Throws `not-permitted` if there is none.
 */
export function selectProperty(
  remote: RemoteCharacteristic,
  target: Target,
  candidates: readonly Property[],
): Property {
  const { overrideProperties } = target.definition;
  const property = candidates.find((candidate) => overrideProperties || remote.properties.includes(candidate));
  if (property) return property;
  const declared = `${shortUuid(remote.uuid)} allows ${remote.properties.join(', ') || 'nothing'}`;
  const hint = 'If the device supports it regardless, set overrideProperties in the definition';
  throw new BleError('not-permitted', `${declared}, not ${candidates.join(' or ')}`, { hint });
}

/**
 * Returns whether the error means that the attribute or the operation is unavailable, so that a retry cannot succeed.
 */
export function isUnavailableError({ code }: BleError): boolean {
  return code.endsWith('-not-found') || code === 'not-permitted' || code === 'unsupported';
}
