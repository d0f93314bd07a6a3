import type { EventEmitter } from 'node:events';

type Listener = (...args: unknown[]) => void;

const PROCESS_EVENTS = ['SIGINT', 'exit'] as const;

/** Tracks the listeners that noble and bleno add to `process` when they start. */
export class ProcessListeners {
  readonly #addedListeners: [string, Listener][] = [];

  /**
   * Calls `start`, records the listeners that it adds, and moves them to the front. The SIGINT listener of noble and
   * bleno exits the process immediately if it is the last one, which would cut off the application's own shutdown.
   */
  captureDuring(start: () => void): void {
    const emitter: EventEmitter = process;
    const existingListeners = new Set(PROCESS_EVENTS.flatMap((event) => emitter.listeners(event)));
    try {
      start();
    } finally {
      for (const event of PROCESS_EVENTS) {
        for (const listener of emitter.listeners(event) as Listener[]) {
          if (existingListeners.has(listener)) continue;
          emitter.off(event, listener).prependListener(event, listener);
          this.#addedListeners.push([event, listener]);
        }
      }
    }
  }

  removeAll(): void {
    for (const [event, listener] of this.#addedListeners.splice(0)) process.off(event, listener);
  }
}
