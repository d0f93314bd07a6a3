import type { CallOptions, NotifyProxy } from 'blueproxy';
import { useEffect, useEffectEvent, useState } from 'react';
import { getErrorCode } from '../ui/error-messages.ts';
import type { Link } from './use-device.ts';

export const POLL_INTERVAL_MS = 5000;
/** The error codes that mean that the device lacks the attribute, so that a retry cannot succeed. */
const UNSUPPORTED_ERROR_CODES: unknown[] = ['unsupported', 'service-not-found', 'characteristic-not-found'];

/** The source of a value. `read` resolves with undefined if the firmware does not report the value. */
export interface Sensor<T> {
  read?(options: CallOptions): Promise<T | undefined>;
  subscribe?: NotifyProxy<T>['subscribe'];
}

export interface Reading<T> {
  /** The latest value, which is retained while the device is disconnected. */
  value?: T;
  /** When the value was received, from `Date.now`. */
  timestamp?: number;
  /** Whether the value is from an earlier connection, or an error has occurred since. */
  isStale: boolean;
  /** The latest error on this connection. The next success clears it. */
  error?: unknown;
  /** Whether the device has yet to respond on this connection. */
  isPending: boolean;
  /** Whether the device lacks the sensor. */
  isUnsupported: boolean;
  /** Whether the device's firmware does not report the value. */
  isUnreported: boolean;
  /** Whether the value is polled because subscribing failed. */
  isPollingFallback: boolean;
  /** Sets a value that is known without a read, as after a write. `previous` is defined only if it is from this connection. */
  updateValue(computeValue: (previous: T | undefined) => T): void;
  /** Marks the value as stale until the next one arrives, as after a write that failed but may have reached the device. */
  invalidate(): void;
}

/**
 * Tracks a value while `link` is defined: by notifications if they work, and otherwise by polling. Failed operations are
 * retried. `sensor` must be the same object on every render; while it is undefined, no requests are sent.
 */
export function useReading<T>(
  sensor: Sensor<T> | undefined,
  link: Link | undefined,
  onValue?: (value: T) => void,
): Reading<T> {
  const [latest, setLatest] = useState<{ value: T; timestamp: number; link: Link | undefined; isInvalidated?: true }>();
  const [status, setStatus] = useState<{
    link: Link;
    error?: unknown;
    isUnreported?: boolean;
    isPollingFallback?: boolean;
  }>();

  const updateValue = (computeValue: (previous: T | undefined) => T): void => {
    const timestamp = Date.now();
    setLatest((previous) => ({
      value: computeValue(previous?.link === link ? previous?.value : undefined),
      timestamp,
      link,
    }));
  };
  const invalidate = (): void => {
    setLatest((previous) => previous && { ...previous, isInvalidated: true });
    setStatus(undefined);
  };
  const handleValue = useEffectEvent((value: T): void => {
    updateValue(() => value);
    onValue?.(value);
  });

  useEffect(() => {
    if (!sensor || !link) return undefined;
    const controller = new AbortController();
    const options = { signal: controller.signal, connect: false };
    let timer: ReturnType<typeof setTimeout> | undefined;
    let isSubscribed = false;
    let notificationCount = 0;

    const publishValue = (value: T | undefined): void => {
      setStatus({ link, isUnreported: value === undefined, isPollingFallback: !!sensor.subscribe && !isSubscribed });
      if (value !== undefined) handleValue(value);
    };
    const onNotified = (value: T): void => {
      notificationCount++;
      publishValue(value);
    };
    const onError = (error: unknown): void => {
      if (!controller.signal.aborted) setStatus({ link, error });
    };
    const subscribe = async (): Promise<void> => {
      if (!sensor.subscribe || isSubscribed) return;
      try {
        await sensor.subscribe(onNotified, { ...options, onError });
        isSubscribed = true;
        setStatus({ link });
      } catch (error) {
        // Fall back to polling: not every battery service supports notifications.
        if (!sensor.read) throw error;
      }
    };
    const refreshValue = async (): Promise<void> => {
      try {
        await subscribe();
        const previousCount = notificationCount;
        const value = await sensor.read?.(options);
        // A notification that arrived during the read may be newer than its result.
        if (sensor.read && notificationCount === previousCount) publishValue(value);
        if (isSubscribed) return;
      } catch (error) {
        onError(error);
        if (UNSUPPORTED_ERROR_CODES.includes(getErrorCode(error))) return;
      }
      if (!controller.signal.aborted) schedulePoll();
    };
    // A hidden page does not poll: that would drain the device's battery, and disturb another tab that uses the device.
    const schedulePoll = (): void => {
      timer = setTimeout(() => (document.hidden ? schedulePoll() : refreshValue()), POLL_INTERVAL_MS);
    };

    void refreshValue();
    return () => {
      controller.abort();
      clearTimeout(timer);
    };
  }, [sensor, link]);

  const error = status?.link === link ? status?.error : undefined;
  const isFromCurrentLink = !!link && latest?.link === link;
  return {
    value: latest?.value,
    timestamp: latest?.timestamp,
    isStale: latest !== undefined && (!isFromCurrentLink || latest.isInvalidated || error !== undefined),
    error,
    isPending: sensor !== undefined && status?.link !== link,
    isUnsupported: UNSUPPORTED_ERROR_CODES.includes(getErrorCode(status?.error)),
    isUnreported: status?.isUnreported ?? false,
    isPollingFallback: !!link && status?.link === link && !!status.isPollingFallback,
    updateValue,
    invalidate,
  };
}
