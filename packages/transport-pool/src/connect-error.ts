// Builds the one error that the caller gets when a connect request has failed on every adapter that it could use.
// The error has the code of the most informative attempt, and its message ends with the status of each adapter.
import { BleError } from 'blueproxy';
import { type Adapter, getMessageWithoutHint } from './adapter.ts';
import type { TrackedDevice } from './tracked-device.ts';

export interface FailedRequest {
  readonly id: string;
  readonly device: TrackedDevice;
  /** All adapters of the pool. */
  readonly adapters: readonly Adapter[];
  readonly pinnedAdapter?: Adapter;
  /** The errors of the request's attempts, in the order in which they occurred. */
  readonly errorsByAdapter: ReadonlyMap<Adapter, BleError>;
  /** True if an adapter in range was full, and none of its slots could be freed. */
  readonly hasFullAdapter: boolean;
}

export function createConnectError(request: FailedRequest): BleError {
  const { id, pinnedAdapter } = request;
  const pinStatus = pinnedAdapter ? `The device is pinned to "${pinnedAdapter.name}". ` : '';
  const status = `${pinStatus}Adapters: ${describeAdapters(request)}`;

  const failedAttempt = selectMostInformativeError(request);
  if (failedAttempt) {
    const [adapter, attemptError] = failedAttempt;
    const error = adapter.annotateError(attemptError, 'connect-failed');
    // After an `adapter-*` code the core would wait for the pool's state to change, but only one member is affected.
    const code = error.code.startsWith('adapter-') ? 'connect-failed' : error.code;
    return new BleError(code, `${getMessageWithoutHint(error)}. ${status}`, {
      ...error,
      phase: undefined,
      cause: error.cause,
    });
  }

  const details = { radio: pinnedAdapter?.name };
  if (request.hasFullAdapter) {
    return new BleError('connection-limit', `No adapter in range of ${id} has a free slot. ${status}`, details);
  }
  if (pinnedAdapter && !pinnedAdapter.isPoweredOn) {
    const { name, state, stateHint } = pinnedAdapter;
    const message = `${id} is pinned to "${name}", whose state is ${state}`;
    return new BleError('connect-failed', message, { ...details, hint: stateHint });
  }
  return new BleError('peripheral-not-found', `No recent advertisement was received from ${id}. ${status}`, details);
}

/**
 * Prefers a transient error, which the core retries, and then the first error of a real attempt. `unsupported` (the
 * adapter only scans) and `peripheral-not-found` (it must receive the device first) mean that the adapter never tried, so
 * they are selected only if there is no other error and no adapter was full.
 */
function selectMostInformativeError(request: FailedRequest): [Adapter, BleError] | undefined {
  const entries = [...request.errorsByAdapter];
  const realAttempts = entries.filter(([, { code }]) => code !== 'unsupported' && code !== 'peripheral-not-found');
  if (realAttempts.length > 0) return realAttempts.find(([, error]) => error.transient) ?? realAttempts[0];
  if (request.hasFullAdapter) return undefined;
  return entries.find(([, { code }]) => code === 'peripheral-not-found') ?? entries[0];
}

/** Lists the adapters' statuses. Adapters that are powered on and have never received the device are only counted. */
function describeAdapters({ device, adapters }: FailedRequest): string {
  const now = performance.now();
  const descriptions = adapters.flatMap((adapter) => describeAdapter(adapter, device, now) ?? []);
  const omittedCount = adapters.length - descriptions.length;
  if (omittedCount > 0) descriptions.push(`not received by ${omittedCount} of ${adapters.length}`);
  return descriptions.join('; ');
}

/** Returns a text such as "hall: -62 dBm 3 s ago, 0 of 3 slots free". */
function describeAdapter(adapter: Adapter, device: TrackedDevice, now: number): string | undefined {
  const { name } = adapter;
  const { slots } = adapter.scheduler;
  if (!adapter.isPoweredOn) return `${name}: ${adapter.state}`;
  if (device.getLastSeenAt(adapter) === -Infinity) return undefined;
  const { rssi, lastSeenAt, failures } = device.getStats(adapter);
  const lastFailure = failures[failures.length - 1];
  const parts = [`${name}: ${Math.round(rssi)} dBm ${Math.round((now - lastSeenAt) / 1000)} s ago`];
  if (slots) parts.push(`${slots.free} of ${slots.limit} slots free`);
  if (lastFailure) parts.push(`last error "${lastFailure.message}"`);
  return parts.join(', ');
}
