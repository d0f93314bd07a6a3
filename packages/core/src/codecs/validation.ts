import { BleError, invalid } from '../util/errors.ts';
import type { Codec } from './types.ts';

export function isNonNegativeInteger(value: unknown): value is number {
  return Number.isInteger(value) && (value as number) >= 0;
}

/** Validates an argument of a codec or framing builder, so that an invalid layout fails when it is defined. */
export function checkArgument(isValid: unknown, message: string): void {
  if (!isValid) throw invalid(message);
}

/** @throws BleError `decode-failed` if `requiredCount` is not a valid length, or exceeds `availableCount`. */
export function checkAvailableBytes(availableCount: number, requiredCount: number): void {
  if (!isNonNegativeInteger(requiredCount) || availableCount < requiredCount) {
    throw new BleError('decode-failed', `expected ${requiredCount} bytes, got ${availableCount}`);
  }
}

/** Creates an `encode-failed` error. It quotes `value` only if that is a number, and otherwise names its type. */
export function createEncodeError(value: unknown, expected: string): BleError {
  return new BleError('encode-failed', `expected ${expected}, got ${typeof value === 'number' ? value : typeof value}`);
}

/**
 * Whether the end of a value can be determined without reaching the end of the input, so that a field can follow it.
 * @throws BleError `invalid-argument` if `codec` is not a codec.
 */
export function isSelfDelimiting(codec: Codec<any>): boolean {
  checkArgument(codec?.decode ?? codec?.encode, 'Expected a codec');
  return codec.size !== undefined || !!codec.measure;
}
