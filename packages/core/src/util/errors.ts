/** Why a call failed. Branch on the code, not on the message. Later releases may add codes. */
export type BleErrorCode =
  | 'timeout'
  | 'aborted'
  | 'closed'
  | 'invalid-argument'
  | 'unsupported'
  | 'adapter-unavailable'
  | 'adapter-off'
  | 'permission-denied'
  | 'scan-failed'
  | 'peripheral-not-found'
  | 'connect-failed'
  | 'connection-limit'
  | 'disconnected'
  | 'service-not-found'
  | 'characteristic-not-found'
  | 'descriptor-not-found'
  | 'not-permitted'
  | 'pairing-required'
  | 'pairing-failed'
  | 'refused'
  | 'too-long'
  | 'encode-failed'
  | 'decode-failed'
  | 'overflow';

/** The context of a failure. Every field is optional. */
export interface BleErrorDetails {
  /** The id of the peripheral that the call addressed. */
  peripheralId?: string;
  /** The UUID of the attribute that the call addressed, or of the one that was not found. */
  uuid?: string;
  /** What the call was waiting for when it failed. Distinguishes a busy adapter from an unresponsive device. */
  phase?: 'adapter' | 'slot' | 'connect' | 'discover' | 'queue' | 'request';
  /** The ATT error code in the device's error response, if the platform exposes it. */
  attCode?: number;
  /** On a failed write, send or request: `false` if the device certainly received none of the data. */
  maybeSent?: boolean;
  /** On a rejection from `Transport.connect`: the failure is transient, so the core retries. */
  transient?: boolean;
  /** The name of the adapter concerned, if the transport has several. */
  radio?: string;
  /** A more specific cause than the code, such as `'stale-bond'`. docs/errors.md lists the values. */
  reason?: string;
  /** What the user can do about the failure. The constructor appends it to the message. */
  hint?: string;
  /** On `overflow` from a scan: how many values were discarded. */
  droppedCount?: number;
  /** The underlying error: the platform's error, a codec's exception, or the reason of an abort signal. */
  cause?: unknown;
}

export type Phase = NonNullable<BleErrorDetails['phase']>;

const DETAIL_KEYS = [
  'peripheralId',
  'uuid',
  'phase',
  'attCode',
  'maybeSent',
  'transient',
  'radio',
  'reason',
  'hint',
  'droppedCount',
] as const;

/** The codes of failures that depend on the moment: the adapter's state, the device's range, or the load. */
const RETRYABLE_CODES: readonly BleErrorCode[] = [
  'timeout',
  'adapter-off',
  'scan-failed',
  'peripheral-not-found',
  'connect-failed',
  'connection-limit',
  'disconnected',
];

function appendHint(message: string, hint: string | undefined): string {
  if (!hint || message.endsWith(hint)) return message;
  return `${message.replace(/\.$/, '')}. ${hint}`;
}

/** The error type that every call of the library throws or rejects with. */
export class BleError extends Error {
  /** Always `'BleError'`, unless a subclass overrides it. */
  override name = 'BleError';
  /** Why the call failed. */
  readonly code: BleErrorCode;
  /** The id of the peripheral that the call addressed. */
  declare readonly peripheralId?: string;
  /** The UUID of the attribute that the call addressed, or of the one that was not found. */
  declare readonly uuid?: string;
  /** What the call was waiting for when it failed. Distinguishes a busy adapter from an unresponsive device. */
  declare readonly phase?: BleErrorDetails['phase'];
  /** The ATT error code in the device's error response, if the platform exposes it. */
  declare readonly attCode?: number;
  /** On a failed write, send or request: `false` if the device certainly received none of the data. */
  declare readonly maybeSent?: boolean;
  /** On a failed connection attempt: the failure is transient, and the core has already retried. */
  declare readonly transient?: boolean;
  /** The name of the adapter concerned, if the transport has several. */
  declare readonly radio?: string;
  /** A more specific cause than the code, such as `'stale-bond'`. Later releases may add values. */
  declare readonly reason?: string;
  /** What the user can do about the failure. The message ends with it. */
  declare readonly hint?: string;
  /** On `overflow` from `listen`, or from `scan` with `duplicates`: how many values were discarded. */
  declare readonly droppedCount?: number;

  /** @param details - Each field that is not `undefined` becomes a property of the error. */
  constructor(code: BleErrorCode, message: string, details: BleErrorDetails = {}) {
    super(appendHint(message, details.hint), details.cause === undefined ? undefined : { cause: details.cause });
    this.code = code;
    for (const key of DETAIL_KEYS) {
      if (details[key] !== undefined) Object.assign(this, { [key]: details[key] });
    }
  }
}

/** Makes `instanceof` work across two copies of a class, as in a program that loads the ESM and the CommonJS build. */
export function shareInstanceCheck(targetClass: abstract new (...args: never[]) => object, name: string): void {
  const brand = Symbol.for(`blueproxy.${name}`);
  Object.defineProperty(targetClass.prototype, brand, { value: true });
  Object.defineProperty(targetClass, Symbol.hasInstance, {
    value(this: typeof targetClass, value: object): boolean {
      if (this === targetClass) return brand in Object(value);
      // A subclass inherits this function, and must not match every instance of its base class.
      return Object.prototype.isPrototypeOf.call(this.prototype, value);
    },
  });
}

shareInstanceCheck(BleError, 'BleError');

/**
 * Returns whether the call that threw `error` may succeed later, and is safe to repeat. It is false if `maybeSent` is
 * true, because the device may have acted already, and for anything that is not a `BleError`.
 */
export function isRetryable(error: unknown): boolean {
  if (!(error instanceof BleError) || error.maybeSent) return false;
  // A stale bond fails every connection until the application removes it.
  return RETRYABLE_CODES.includes(error.code) && error.reason !== 'stale-bond';
}

/**
 * Rejects with `error`, after replacing its stack trace with one that includes the awaiting caller. V8 records async
 * frames only inside a promise reaction that leads to them, and it takes two microtasks until the returned promise is
 * chained to the caller's. Capturing a stack trace at the start of every call would slow down the calls that succeed.
 */
export async function rejectWithCallerStack(error: BleError): Promise<never> {
  await Promise.resolve();
  await Promise.resolve();
  (Error as { captureStackTrace?(error: Error): void }).captureStackTrace?.(error);
  throw error;
}

/** Returns the `message` of a thrown value as a string, or the value itself as a string if it has none. */
export function messageOf(error: unknown): string {
  return String((error as Error | undefined)?.message ?? error);
}

/**
 * Converts a thrown value to a `BleError`.
 * @returns `error` itself if it is a `BleError`; otherwise a new one with `code`, whose `cause` is `error`.
 */
export function toBleError(error: unknown, code: BleErrorCode): BleError {
  return error instanceof BleError ? error : new BleError(code, messageOf(error), { cause: error });
}

/** Copies `error` with additional `details`. One failure can reject many calls, each with different details. */
export function copyErrorWithDetails(error: BleError, details: BleErrorDetails, message = error.message): BleError {
  return new BleError(error.code, message, { ...error, cause: error.cause, ...details });
}

/** Creates an `invalid-argument` error with `message`. */
export function invalid(message: string): BleError {
  return new BleError('invalid-argument', message);
}

/** Creates the `aborted` error for an aborted `signal`, with `signal.reason` as its cause. */
export function abortedBy(signal: AbortSignal): BleError {
  return new BleError('aborted', 'The call was aborted', { cause: signal.reason });
}

/** Does nothing. Use it to discard a result or a rejection, as in `promise.catch(ignore)`. */
export function ignore(): void {}

/** @throws BleError `invalid-argument` if `value`, the argument called `name`, is not a function. */
export function checkFunction(name: string, value: unknown): void {
  if (typeof value !== 'function') throw invalid(`${name} must be a function`);
}
