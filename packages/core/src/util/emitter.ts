import { EventEmitter } from 'eventemitter3';
import type TypedEmitter from 'typed-emitter';
import { checkFunction } from './errors.ts';

type Listener = (...args: any[]) => void;
export type ErrorHandler = (error: unknown) => void;

/** Wraps an application's callback so that its exceptions and rejections go to `onError` instead of the caller. */
export function guardListener<A extends unknown[]>(
  listener: (...args: A) => unknown,
  onError: ErrorHandler,
): (...args: A) => void {
  return (...args) => {
    try {
      const result = listener(...args) as Promise<unknown> | undefined;
      result?.then?.(undefined, onError);
    } catch (error) {
      onError(error);
    }
  };
}

export const logError: ErrorHandler = (error) => console.error(error);

interface EmitterHooks {
  onListenerAdded(event: PropertyKey): void;
  /** Called when no event has a listener left. */
  onLastListenerRemoved?(): void;
  /** Receives the exceptions of listeners. Default: `console.error`. */
  onListenerError?(error: unknown, event: PropertyKey): void;
}

const HOOKS = /* @__PURE__ */ Symbol();

function getHooks(emitter: object): EmitterHooks | undefined {
  return (emitter as { [HOOKS]?: EmitterHooks })[HOOKS];
}

/** Installs hooks on one of the library's emitters. Not a method, so that it stays out of the public type. */
export function setHooks(emitter: Emitter<any>, hooks: EmitterHooks): void {
  Object.defineProperty(emitter, HOOKS, { value: hooks });
}

/** A typed event emitter. An exception in a listener affects neither the code that emits nor the other listeners. */
export class Emitter<Events extends Record<string, (...args: any[]) => void>> {
  readonly #emitter = new EventEmitter() as unknown as TypedEmitter<Events>;
  /** The wrapper of each listener, by event, so that `off` removes the function that `on` added. */
  readonly #guardedListeners = new Map<keyof Events, WeakMap<Listener, Listener>>();

  /**
   * Calls `listener` every time `event` is emitted.
   * @throws BleError `invalid-argument` if `listener` is not a function.
   */
  on<E extends keyof Events>(event: E, listener: Events[E]): this {
    this.#emitter.on(event, this.#getGuardedListener(event, listener));
    getHooks(this)?.onListenerAdded(event);
    return this;
  }

  /**
   * Calls `listener` the next time `event` is emitted.
   * @throws BleError `invalid-argument` if `listener` is not a function.
   */
  once<E extends keyof Events>(event: E, listener: Events[E]): this {
    this.#emitter.once(event, this.#getGuardedListener(event, listener));
    getHooks(this)?.onListenerAdded(event);
    return this;
  }

  /**
   * Removes a listener that `on` or `once` added.
   * @throws BleError `invalid-argument` if `listener` is not a function.
   */
  off<E extends keyof Events>(event: E, listener: Events[E]): this {
    this.#emitter.off(event, this.#getGuardedListener(event, listener));
    this.#notifyIfNoListeners();
    return this;
  }

  /**
   * Calls the listeners of `event` synchronously.
   * @returns Whether `event` had a listener.
   */
  protected emit<E extends keyof Events>(event: E, ...args: Parameters<Events[E]>): boolean {
    const hadListeners = this.#emitter.emit(event, ...args);
    // Emitting removes the `once` listeners.
    if (hadListeners) this.#notifyIfNoListeners();
    return hadListeners;
  }

  #notifyIfNoListeners(): void {
    if (this.#emitter.eventNames().length === 0) getHooks(this)?.onLastListenerRemoved?.();
  }

  #getGuardedListener<E extends keyof Events>(event: E, listener: Events[E]): Events[E] {
    checkFunction('listener', listener);
    const wrappers = this.#guardedListeners.get(event) ?? new WeakMap<Listener, Listener>();
    this.#guardedListeners.set(event, wrappers);
    const wrapper =
      wrappers.get(listener) ??
      guardListener(listener, (error) => (getHooks(this)?.onListenerError ?? logError)(error, event));
    wrappers.set(listener, wrapper);
    return wrapper as Events[E];
  }
}
