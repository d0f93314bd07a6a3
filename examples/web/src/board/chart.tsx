import type { ReactNode } from 'react';
import { formatDuration, formatTime } from '../ui/time.ts';

export const MAX_SAMPLE_COUNT = 60;
/** The board notifies every second, so a longer interval between samples is drawn as a gap. */
export const MAX_SAMPLE_INTERVAL_MS = 3000;

export interface Sample {
  value: number;
  timestamp: number;
}

function splitAtGaps(samples: readonly Sample[]): Sample[][] {
  const segments: Sample[][] = [];
  for (const [index, sample] of samples.entries()) {
    if (index === 0 || sample.timestamp - samples[index - 1]!.timestamp > MAX_SAMPLE_INTERVAL_MS) segments.push([]);
    segments.at(-1)!.push(sample);
  }
  return segments;
}

/** Plots the latest readings against time. Pass the current time as `now` while more readings are expected. */
export function Chart({ samples, now }: { samples: readonly Sample[]; now: number | undefined }): ReactNode {
  if (samples.length < 2) {
    return (
      <p className="chart hint">{now ? 'No readings to chart yet.' : 'Turn on Notify to chart the temperature.'}</p>
    );
  }
  const values = samples.map(({ value }) => value);
  const low = Math.min(...values);
  const high = Math.max(...values);
  const bottom = low - 1;
  const top = high + 1;
  const start = samples[0]!.timestamp;
  const last = samples.at(-1)!.timestamp;
  const end = now && now - last > MAX_SAMPLE_INTERVAL_MS ? now : last;
  const getX = ({ timestamp }: Sample): number => ((timestamp - start) / (end - start || 1)) * 100;
  const formatPoint = (sample: Sample): string => `${getX(sample)},${((top - sample.value) / (top - bottom)) * 100}`;

  const segments = splitAtGaps(samples);
  const gaps = segments
    .slice(1)
    .map(
      (segment, index) => `, a gap of ${formatDuration(segment[0]!.timestamp - segments[index]!.at(-1)!.timestamp)}`,
    );
  const label = `The last ${samples.length} readings, from ${low} to ${high} °C${gaps.join('')}`;
  return (
    <div className="chart" role="img" aria-label={label}>
      <div className="axis">
        <span>{top}°</span>
        <span>{bottom}°</span>
      </div>
      <svg viewBox="0 0 100 100" preserveAspectRatio="none">
        {segments.map((segment, index) => (
          <g key={index}>
            <polygon
              points={`${getX(segment[0]!)},100 ${segment.map(formatPoint).join(' ')} ${getX(segment.at(-1)!)},100`}
            />
            {/* The first point is repeated, so that a segment with one sample is drawn as a dot. */}
            <polyline
              points={[segment[0]!, ...segment].map(formatPoint).join(' ')}
              data-single-sample={segment.length === 1}
            />
          </g>
        ))}
      </svg>
      <div className="axis times">
        <span>{formatTime(start)}</span>
        <span>{formatTime(end)}</span>
      </div>
    </div>
  );
}
