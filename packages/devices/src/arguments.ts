import { BleError } from 'blueproxy';

/** The maximum delay of `setTimeout`. A timer with a longer delay fires immediately. */
export const MAX_TIMER_DELAY_MS = 2 ** 31 - 1;

export const createInvalidArgumentError = (message: string): BleError => new BleError('invalid-argument', message);

/**
 * Returns `value` if it is a number from `min` to `max`, inclusive.
 * @throws BleError `invalid-argument` otherwise.
 */
export function checkRange(name: string, value: number, min: number, max: number): number {
  if (typeof value === 'number' && value >= min && value <= max) return value;
  throw createInvalidArgumentError(`${name} must be from ${min} to ${max}, received ${String(value)}`);
}
