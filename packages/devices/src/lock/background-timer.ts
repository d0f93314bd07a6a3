/** A timer that does not keep a Node.js process alive until `ref` is called. */
export interface BackgroundTimer {
  ref(): void;
  cancel(): void;
}

export function startBackgroundTimer(callback: () => void, delayMs: number): BackgroundTimer {
  const timer = setTimeout(callback, delayMs);
  // In a browser, `timer` is a number and has neither method.
  const nodeTimer = timer as { ref?(): void; unref?(): void };
  nodeTimer.unref?.();
  return { ref: () => nodeTimer.ref?.(), cancel: () => clearTimeout(timer) };
}
