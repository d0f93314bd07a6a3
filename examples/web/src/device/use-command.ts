import { useState } from 'react';
import type { Link } from './use-device.ts';

/** Call options that fail if the device is disconnected. A command that waited could take effect unexpectedly late. */
export const REQUIRE_CONNECTED = { connect: false };

export interface Command {
  isBusy: boolean;
  /** The error of the last call. The next call and the end of the connection both clear it. */
  error?: unknown;
  track(call: Promise<unknown>, onFailure?: () => void): void;
  /** Clears `error`, for example when a notification delivers the value that a read failed to get. */
  clearError(): void;
}

/** Tracks the pending calls and the last error of one control. */
export function useCommand(link: Link | undefined): Command {
  const [pendingCount, setPendingCount] = useState(0);
  const [failure, setFailure] = useState<{ error: unknown; link: Link | undefined }>();
  return {
    isBusy: pendingCount > 0,
    error: link && failure?.link === link ? failure.error : undefined,
    clearError: () => setFailure(undefined),
    track(call, onFailure) {
      setFailure(undefined);
      setPendingCount((count) => count + 1);
      call
        .catch((error: unknown) => {
          setFailure({ error, link });
          onFailure?.();
        })
        .finally(() => setPendingCount((count) => count - 1));
    },
  };
}
