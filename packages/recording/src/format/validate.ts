import type { BleError } from 'blueproxy';
import { canonicalId, invalid } from 'blueproxy/transport';
import * as v from 'valibot';
import { isCccdValue } from './events.ts';
import { getAttributeHandles, getServiceHandles } from './handles.ts';
import type { RecordedDevice, Recording } from './recording.ts';
import { createRecordingSchema } from './schema.ts';

/** The format itself has 10 levels. Serializing or cloning a value with thousands would overflow the stack. */
const MAX_NESTING_DEPTH = 64;

function createValidationError(path: string, message: string): BleError {
  return invalid(`The recording is not valid: ${path || 'the top-level value'} ${message}`);
}

/** Throws if `value`, including its unknown keys, has more than `MAX_NESTING_DEPTH` levels. */
export function validateNesting(value: unknown, depth = 0): void {
  if (typeof value !== 'object' || value === null) return;
  if (depth >= MAX_NESTING_DEPTH)
    throw createValidationError('', `is nested more than ${MAX_NESTING_DEPTH} levels deep`);
  for (const field of Object.values(value)) validateNesting(field, depth + 1);
}

function validateSchema(value: unknown): asserts value is Recording {
  const issue = v.safeParse(createRecordingSchema(), value, { abortEarly: true }).issues?.[0];
  if (!issue) return;
  const segments = (issue.path ?? []).map(({ type, key }) => (type === 'array' ? `[${key}]` : `.${key}`));
  const path = segments.join('').slice(1);
  throw createValidationError(path, issue.input === undefined ? 'is missing' : issue.message);
}

/** Checks that the device's handles are unique, and that each event refers to one of them. */
function validateHandles({ services, unnamed = [], events }: RecordedDevice, path: string): void {
  const handles = new Set<number>();
  for (const handle of getServiceHandles(services)) {
    if (handles.has(handle)) throw createValidationError(`${path}.services`, `has the handle ${handle} twice`);
    handles.add(handle);
  }
  for (const handle of unnamed.flatMap(getAttributeHandles)) handles.add(handle);
  for (const [index, { kind, handle, hex }] of events.entries()) {
    if (kind === 'connect' || kind === 'disconnect' || handles.has(handle!)) continue;
    const handlePath = `${path}.events[${index}].handle`;
    if (handle === undefined) throw createValidationError(handlePath, 'is missing');
    // A hand-written recording may omit the configuration descriptors from its services.
    const isCccdWrite = kind === 'write' && isCccdValue(hex);
    if (!isCccdWrite) throw createValidationError(handlePath, `is ${handle}, which the device does not have`);
  }
}

/**
 * Returns `value` itself, unknown keys included, if it is a valid recording.
 * @throws BleError `invalid-argument`, whose message has the path of the first invalid field.
 */
export function validateRecording(value: unknown): Recording {
  const version = (value as { version?: unknown } | null | undefined)?.version;
  if (typeof version === 'number' && version > 1) {
    throw invalid(`The recording has version ${version}, and this release reads version 1: update blueproxy`);
  }
  validateNesting(value);
  validateSchema(value);
  const ids = new Set<string>();
  for (const [index, device] of value.devices.entries()) {
    const id = canonicalId(device.id);
    if (ids.has(id)) throw createValidationError(`devices[${index}].id`, 'duplicates the id of an earlier device');
    ids.add(id);
    validateHandles(device, `devices[${index}]`);
  }
  return value;
}
