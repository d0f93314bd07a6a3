import type { ConnectionState } from './connection-state.ts';
import type { ConnectionEvent } from './types.ts';

/** Buffers connection events during a state transition, so that no listener observes an incomplete transition. */
export class EventQueue {
  /** The value of the most recently queued `state` event. */
  state: ConnectionState = 'disconnected';
  readonly #events: ConnectionEvent[] = [];
  #isFlushing = false;
  readonly #emitEvent: (...event: ConnectionEvent) => void;

  constructor(emitEvent: (...event: ConnectionEvent) => void) {
    this.#emitEvent = emitEvent;
  }

  push(...event: ConnectionEvent): void {
    this.#events.push(event);
  }

  /** Queues a `state` event if the state has changed. */
  setState(state: ConnectionState): void {
    if (state === this.state) return;
    this.state = state;
    this.push('state', state);
  }

  /**
   * Emits the queued events. Events that a listener causes are emitted afterwards, so that all listeners see one order.
   */
  flush(): void {
    if (this.#isFlushing) return;
    this.#isFlushing = true;
    while (this.#events.length > 0) this.#emitEvent(...this.#events.shift()!);
    this.#isFlushing = false;
  }
}
