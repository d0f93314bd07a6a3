import { checkCount, checkDuration, invalid } from 'blueproxy/transport';
import { type Bytes, type UuidLike, uuid } from 'blueproxy';
import type { MockOperation, MockPeripheral } from './types.ts';

const OPERATIONS = [
  'connect',
  'disconnect',
  'discover',
  'read',
  'write',
  'subscribe',
  'unsubscribe',
  'readRssi',
  'pair',
];
const MAX_LOGGED_CALL_COUNT = 10_000;

interface Fault {
  /** The operations that the fault matches, from `createMatchKey`. */
  readonly key: string;
  readonly error: Error;
  /** True if the device executes the operation and only its response is lost. */
  readonly applied: boolean;
  remainingCount: number;
}

/** The delay and the fault that a test has injected for one operation. */
export interface InjectedOutcome {
  readonly delayMs: number;
  readonly fault?: Pick<Fault, 'error' | 'applied'>;
}

/** Returns a key that matches `operation` on one attribute, or on every attribute if `attributeUuid` is omitted. */
function createMatchKey(operation: MockOperation, attributeUuid?: UuidLike): string {
  if (!OPERATIONS.includes(operation))
    throw invalid(`operation must be one of ${OPERATIONS.join(', ')}, received "${operation}"`);
  return attributeUuid === undefined ? operation : `${operation} ${uuid(attributeUuid)}`;
}

/** Stores the delays and faults that a test has injected for one device, and logs the operations that it receives. */
export class FaultInjector {
  readonly #delayMsByKey = new Map<string, number>();
  readonly #faults = new Set<Fault>();
  #calls: MockPeripheral['calls'][number][] = [];

  get calls(): MockPeripheral['calls'] {
    return this.#calls.slice(-MAX_LOGGED_CALL_COUNT);
  }

  setDelay(operation: MockOperation, delayMs: number, attributeUuid?: UuidLike): void {
    this.#delayMsByKey.set(createMatchKey(operation, attributeUuid), checkDuration('delayMs', delayMs, 0));
  }

  /** Adds a fault, and returns a function that removes it. */
  addFault(
    operation: MockOperation,
    error: Error,
    options: { times?: number; uuid?: UuidLike; applied?: boolean },
  ): () => void {
    const remainingCount = checkCount('times', options.times, 1);
    const key = createMatchKey(operation, options.uuid);
    const fault = { key, error, applied: options.applied ?? false, remainingCount };
    this.#faults.add(fault);
    return () => void this.#faults.delete(fault);
  }

  /** Logs an operation and returns its injected outcome. This consumes one occurrence of the first matching fault. */
  interceptOperation(operation: MockOperation, attributeUuid?: string, bytes?: Bytes): InjectedOutcome {
    this.#calls.push({
      operation,
      ...(attributeUuid && { uuid: attributeUuid }),
      ...(bytes && { bytes: bytes.slice() }),
    });
    // The log is trimmed in batches, because removing its first entry on every call costs more than the operation.
    if (this.#calls.length >= MAX_LOGGED_CALL_COUNT * 1.1) this.#calls = this.#calls.slice(-MAX_LOGGED_CALL_COUNT);

    const attributeKey = `${operation} ${attributeUuid}`;
    const fault = [...this.#faults].find(({ key }) => key === operation || key === attributeKey);
    if (fault) {
      fault.remainingCount--;
      if (fault.remainingCount === 0) this.#faults.delete(fault);
    }
    return { delayMs: this.#delayMsByKey.get(attributeKey) ?? this.#delayMsByKey.get(operation) ?? 0, fault };
  }
}
