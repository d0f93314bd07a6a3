import type { ReactNode } from 'react';
import { ErrorMessage } from '../ui/controls.tsx';
import { useSustained } from '../ui/time.ts';
import { describeError } from '../ui/error-messages.ts';
import type { Device } from './use-device.ts';

/** A device that has not connected after this time is shown as unreachable. */
const EXPECTED_CONNECT_TIME_MS = 3000;
/** "Waiting for" appears only after this delay, so that fast responses do not make the status flicker. */
const BUSY_LABEL_DELAY_MS = 1000;
const STATUS_LABELS = {
  connected: 'Connected to',
  waiting: 'Waiting for',
  connecting: 'Connecting to',
  unreachable: 'Cannot reach',
};

interface Props {
  device: Device;
  /** Names the controls that are disabled while the device is unreachable, such as "Open is off". */
  offlineNote: string;
  /** Whether a request to the device is pending. */
  isBusy?: boolean;
}

/** Shows the connection state. The device's name is untrusted, so `<bdi>` stops it from changing the text direction. */
export function Status({
  device: { deviceKind, name, link, isLinkLost, connectError },
  offlineNote,
  isBusy,
}: Props): ReactNode {
  const isUnreachable = useSustained(!link, EXPECTED_CONNECT_TIME_MS) || isLinkLost || connectError;
  const isWaiting = useSustained(!!link && !!isBusy, BUSY_LABEL_DELAY_MS);
  const connectedState = isWaiting ? 'waiting' : 'connected';
  const disconnectedState = isUnreachable ? 'unreachable' : 'connecting';
  const state = link ? connectedState : disconnectedState;
  return (
    <div role="status">
      <p className="status" data-state={state}>
        <span>
          {STATUS_LABELS[state]} <bdi>{name}</bdi>
        </span>
      </p>
      {connectError && <ErrorMessage>{describeError(connectError, deviceKind)}</ErrorMessage>}
      {/* A browser does not report that Bluetooth is off. */}
      {state === 'unreachable' && !connectError && (
        <p className="hint">
          It may be out of range or switched off, or Bluetooth may be off. {offlineNote} until it is back.
        </p>
      )}
    </div>
  );
}

/** Shows `summary` and a description of `error`, or nothing if `error` is undefined. */
export function OperationError({
  summary,
  error,
  device,
}: {
  summary: string;
  error: unknown;
  device: Device;
}): ReactNode {
  return error !== undefined && <ErrorMessage>{`${summary}. ${describeError(error, device.deviceKind)}`}</ErrorMessage>;
}
