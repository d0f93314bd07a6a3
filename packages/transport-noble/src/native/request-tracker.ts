import { invalid, messageOf, toBleError } from 'blueproxy/transport';
import { BleError, type BleErrorCode } from 'blueproxy';

interface PendingRequest {
  source: object;
  event: string;
  resolve(value: never): void;
  reject(error: BleError): void;
}

/** The macOS and Windows bindings report the operating system's error message, but no ATT code. */
function classifyError(message: string, event: string): BleErrorCode {
  if (/(authentication|encryption).* insufficient|insufficient (authentication|encryption)/i.test(message)) {
    return 'pairing-required';
  }
  // Windows reserves some services for the operating system.
  if (/access denied/i.test(message) && event.endsWith('Discover')) return 'permission-denied';
  if (/not permitted|access denied/i.test(message)) return 'not-permitted';
  return /unreachable|not connected/i.test(message) ? 'disconnected' : 'refused';
}

/** Tracks the one request that a link has in flight on noble's public API. An event of noble, or `end`, settles it. */
export class RequestTracker {
  #pendingRequest?: PendingRequest;
  #endError?: BleError;
  readonly #onUnreachable: (error: BleError) => void;

  /** @param onUnreachable - Called when a request fails because the device is unreachable. */
  constructor(onUnreachable: (error: BleError) => void) {
    this.#onUnreachable = onUnreachable;
  }

  get hasEnded(): boolean {
    return this.#endError !== undefined;
  }

  /** Calls `send`, then waits for `handleResponse` with the same `source` and `event`. */
  sendRequest<T>(source: object, event: string, send: () => void): Promise<T> {
    if (this.#endError) return Promise.reject(this.#endError);
    if (this.#pendingRequest) return Promise.reject(invalid('A request is already in flight on this link'));
    return new Promise<T>((resolve, reject) => {
      this.#pendingRequest = { source, event, resolve, reject };
      try {
        send();
      } catch (error) {
        this.#rejectPendingRequest(toBleError(error, 'refused'));
      }
    });
  }

  /**
   * If the pending request matches `source` and `event`, rejects it because of `cause`, or else resolves it.
   * @returns Whether it matched.
   */
  handleResponse(source: object, event: string, value: unknown, cause?: unknown): boolean {
    if (this.#pendingRequest?.source !== source || this.#pendingRequest.event !== event) return false;
    if (cause) {
      const message = messageOf(cause);
      const error = new BleError(classifyError(message, event), `The request failed: ${message}`, { cause });
      if (error.code === 'disconnected') this.#onUnreachable(error);
      this.#rejectPendingRequest(error);
    } else {
      this.#pendingRequest.resolve(value as never);
      this.#pendingRequest = undefined;
    }
    return true;
  }

  /** Rejects the pending request and every future one with `error`. */
  end(error: BleError): void {
    this.#endError ??= error;
    this.#rejectPendingRequest(this.#endError);
  }

  throwIfEnded(): void {
    if (this.#endError) throw this.#endError;
  }

  #rejectPendingRequest(error: BleError): void {
    this.#pendingRequest?.reject(error);
    this.#pendingRequest = undefined;
  }
}
