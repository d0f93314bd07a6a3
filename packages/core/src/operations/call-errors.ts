import { getLabel } from '../definitions/characteristic.ts';
import { createTimeoutError } from '../util/deadline.ts';
import { BleError, type BleErrorDetails, type Phase, copyErrorWithDetails } from '../util/errors.ts';
import type { CallContext, CallDescription } from './types.ts';

type DeviceIdentity = Pick<CallContext, 'id' | 'getLabel'>;

/** Completes 'timed out after … ms, waiting for …'. */
const PHASE_DESCRIPTIONS: Record<Phase | 'task', string> = {
  adapter: 'the adapter',
  slot: 'a connection slot',
  connect: 'a connection',
  discover: 'discovery',
  queue: 'earlier calls',
  request: 'a response',
  task: 'its task',
};

/** Errors whose message already identifies a call. They get no second prefix when they propagate to another call. */
const prefixedErrors = /* @__PURE__ */ new WeakSet<BleError>();

/** Returns a copy of `error` whose message and details identify the call, the device and the attribute. */
export function createCallError(
  context: DeviceIdentity,
  description: CallDescription,
  error: BleError,
  details?: BleErrorDetails,
): BleError {
  const message = prefixedErrors.has(error)
    ? error.message
    : `${formatCall(context, description)} failed: ${error.message}`;
  const uuid = error.uuid ?? description.target?.uuid;
  const callError = copyErrorWithDetails(
    error,
    { peripheralId: context.id, uuid, maybeSent: undefined, ...details },
    message,
  );
  prefixedErrors.add(callError);
  return callError;
}

/**
 * Creates the error for a call whose deadline has expired: `peripheral-not-found` if the connection attempt is still
 * scanning for the device, the last failure if it is retrying, and otherwise `timeout`.
 *
 * @param hint - The error's `hint`, unless the transport has given a reason for the delay.
 */
export function createDeadlineError(
  context: CallContext,
  description: CallDescription,
  timeoutMs: number,
  phase: Phase | 'task',
  hint?: string,
): BleError {
  const { waitReason, isScanningForDevice, lastConnectError } = context.connectionManager;
  if (lastConnectError && !isScanningForDevice) return lastConnectError;
  if (isScanningForDevice) {
    const message = `The device was not discovered in ${timeoutMs} ms`;
    return new BleError('peripheral-not-found', message, { hint: 'Is it powered on and in range?' });
  }
  const suffix = `, waiting for ${PHASE_DESCRIPTIONS[phase]}`;
  const error = createTimeoutError(formatCall(context, description), timeoutMs, { hint: waitReason || hint }, suffix);
  prefixedErrors.add(error);
  return error;
}

/** Returns whether the error means only that the link has ended, or the task in which the call was made. */
export function isDisconnectedOrClosed(error: unknown): boolean {
  return error instanceof BleError && (error.code === 'disconnected' || error.code === 'closed');
}

/** Returns text such as 'Reading level (2a19) of "Lamp" (c0ffee000001)'. */
function formatCall(context: DeviceIdentity, { action, target }: CallDescription): string {
  return `${action} ${target ? `${getLabel(target)} of ` : ''}${context.getLabel()}`;
}
