import type { ReactNode } from 'react';
import { formatDuration, formatTime } from '../ui/time.ts';
import { OperationError } from './status.tsx';
import type { Device } from './use-device.ts';
import { POLL_INTERVAL_MS, type Reading } from './use-reading.ts';

const LOW_PERCENT = 30;
const CRITICAL_PERCENT = 10;

interface Props {
  device: Device;
  reading: Omit<Reading<number>, 'updateValue' | 'invalidate'>;
}

interface GaugeProps extends Props {
  label: string;
  /** Completes the sentence "This lock has no …". */
  sensorName: string;
  children(value: number): ReactNode;
}

/** Shows a reading, or the reason that there is none. A stale reading is grey and has its timestamp. */
export function Gauge({ label, sensorName, device, reading, children }: GaugeProps): ReactNode {
  const { value, timestamp, isStale, isUnsupported, error, isPollingFallback } = reading;
  return (
    <dl className="gauge" data-stale={isStale}>
      <dt>{label}</dt>
      {isUnsupported ? (
        <dd className="hint">{`This ${device.deviceKind} has no ${sensorName}.`}</dd>
      ) : (
        <dd>
          {value === undefined ? <b>–</b> : children(value)}
          {isStale && <small>Last read at {formatTime(timestamp!)}</small>}
          {isPollingFallback && (
            <small>It sends no updates, so it is read every {formatDuration(POLL_INTERVAL_MS)}.</small>
          )}
          <OperationError summary="No new reading" {...{ error, device }} />
        </dd>
      )}
    </dl>
  );
}

function getBatteryTone(percent: number): 'green' | 'orange' | 'red' {
  if (percent > LOW_PERCENT) return 'green';
  return percent > CRITICAL_PERCENT ? 'orange' : 'red';
}

export function Battery({ toVolts, ...props }: Props & { toVolts?(percent: number): number }): ReactNode {
  return (
    <Gauge label="Battery" sensorName="battery gauge" {...props}>
      {(percent) => {
        const tone = getBatteryTone(percent);
        return (
          <>
            <b>{percent}%</b> {toVolts && <span className="hint">{toVolts(percent).toFixed(4)} V</span>}
            <span className="bar" data-tone={tone} aria-hidden="true">
              <span style={{ width: `${Math.min(percent, 100)}%` }} />
            </span>
            <small className="warning" data-tone={tone} role="status">
              {tone === 'orange' && 'Battery low'}
              {tone === 'red' && (percent > 0 ? 'Battery very low' : 'Battery empty')}
            </small>
          </>
        );
      }}
    </Gauge>
  );
}
