import type { Output } from './output.ts';

const REDRAW_INTERVAL_MS = 100;

export type ProgressListener = (sentBytes: number, totalBytes: number) => void;

function formatSize(byteCount: number): string {
  if (byteCount < 1000) return `${Math.round(byteCount)} B`;
  return byteCount < 1e6 ? `${(byteCount / 1000).toFixed(1)} kB` : `${(byteCount / 1e6).toFixed(1)} MB`;
}

/** @param initialBytes - The bytes that a resumed transfer had already sent. They do not count towards the rate. */
export function createProgressBar(output: Output, initialBytes = 0): ProgressListener {
  const startTime = performance.now();
  let lastDrawTime = -Infinity;
  return (sentBytes, totalBytes) => {
    const now = performance.now();
    if (now - lastDrawTime < REDRAW_INTERVAL_MS) return;
    lastDrawTime = now;
    const width = Math.max(Math.min(output.stderr.columns - 50, 30), 5);
    const bar = '█'.repeat(Math.floor((width * sentBytes) / totalBytes)).padEnd(width, '░');
    const percent = `${Math.floor((100 * sentBytes) / totalBytes)}%`.padStart(4);
    const elapsedSeconds = (now - startTime) / 1000;
    const bytesPerSecond = (sentBytes - initialBytes) / elapsedSeconds;
    let text = `${bar} ${percent}  ${formatSize(sentBytes)} of ${formatSize(totalBytes)}`;
    if (elapsedSeconds >= 1 && bytesPerSecond > 0) {
      text += `, ${formatSize(bytesPerSecond)}/s, ${Math.ceil((totalBytes - sentBytes) / bytesPerSecond)} s left`;
    }
    output.showStatus(text);
  };
}
