import { useEffect, useState } from 'react';

/** Returns whether `condition` has been true without interruption for `durationMs`. */
export function useSustained(condition: boolean, durationMs: number): boolean {
  const [hasElapsed, setHasElapsed] = useState(false);
  useEffect(() => {
    if (!condition) return undefined;
    const timer = setTimeout(() => setHasElapsed(true), durationMs);
    return () => {
      clearTimeout(timer);
      setHasElapsed(false);
    };
  }, [condition, durationMs]);
  return condition && hasElapsed;
}

/** Returns the time, updated every second. It is at least `minTimestamp`, so that a new event's age is not negative. */
export function useNow(minTimestamp = 0): number {
  const [now, setNow] = useState(Date.now);
  useEffect(() => {
    const timer = setInterval(() => setNow(Date.now()), 1000);
    return () => clearInterval(timer);
  }, []);
  return Math.max(now, minTimestamp);
}

/** Formats a duration, rounded up to seconds: "5 s", "1 min 20 s", "5 min". */
export function formatDuration(durationMs: number): string {
  const totalSeconds = Math.ceil(durationMs / 1000);
  const minutes = Math.floor(totalSeconds / 60);
  const seconds = totalSeconds % 60;
  return [minutes > 0 && `${minutes} min`, (seconds > 0 || minutes === 0) && `${seconds} s`].filter(Boolean).join(' ');
}

/** Formats a time of day with non-breaking spaces, so that "AM" never wraps onto its own line. */
export function formatTime(timestamp: number): string {
  return new Date(timestamp).toLocaleTimeString().replaceAll(' ', '\u00a0');
}
