// Bounds the queries that the pool sends to several adapters, so that one unresponsive adapter cannot block the rest.
import { ignore, onAbort, startTimer } from 'blueproxy/transport';

const QUERY_TIMEOUT_MS = 2000;

/**
 * Resolves with the result of `query`, or with `undefined` if it rejects, `QUERY_TIMEOUT_MS` passes or `signal` aborts.
 * It never rejects, and it does not cancel `query`.
 */
export function resolveWithinTimeout<T>(query: Promise<T> | undefined, signal?: AbortSignal): Promise<T | undefined> {
  let cancelTimer = ignore;
  let removeAbortListener = ignore;
  return new Promise<T | undefined>((resolve) => {
    const resolveEmpty = (): void => resolve(undefined);
    cancelTimer = startTimer(QUERY_TIMEOUT_MS, resolveEmpty);
    removeAbortListener = onAbort(signal, resolveEmpty);
    Promise.resolve(query).then(resolve, resolveEmpty);
  }).finally(() => {
    cancelTimer();
    removeAbortListener();
  });
}
