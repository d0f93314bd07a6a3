// Runs the handlers that may never settle: `subscribed`, and a channel's `onMessage`. The response to the request waits
// only until the handler has settled or waits for a timer or I/O, so that an earlier `AttError` can reject the request.
import { AttError } from '../protocol/att.ts';
import type { Session } from '../transport/peripheral-transport.ts';
import { logError } from '../util/emitter.ts';
import { ignore } from '../util/errors.ts';
import { type Cleanup, startTimer } from '../util/timer.ts';

interface NodeProcess {
  versions?: { node?: string };
  nextTick(this: void, callback: () => void): void;
}

/** Undefined outside Node, because a polyfill of `nextTick` need not wait for all microtasks. */
function getNodeNextTick(): NodeProcess['nextTick'] | undefined {
  const host = globalThis as { process?: NodeProcess };
  return host.process?.versions?.node ? host.process.nextTick : undefined;
}

/** Captured at load, because fake timers replace it. */
const nextTick = /* @__PURE__ */ getNodeNextTick();
/** For each session, the functions that release the responses which wait for a handler. */
const releasesBySession = /* @__PURE__ */ new WeakMap<Session, Set<() => void>>();

/**
 * Called for each notification to `session`, which counts as I/O. On a mock it takes no time, so a handler that notifies
 * in a loop would otherwise hold back its response forever.
 */
export function releaseResponses(session: Session): void {
  releasesBySession.get(session)?.forEach((release) => release());
}

/** Resolves when `result` has resolved, the microtask queue is empty, or `session` is notified, whichever is first. */
async function waitUntilSettledOrIdle(result: PromiseLike<void>, session: Session): Promise<void> {
  const releases = releasesBySession.get(session) ?? new Set();
  releasesBySession.set(session, releases);
  let release = ignore;
  let cancelTimer: Cleanup = ignore;
  // If it is scheduled from a microtask, a `nextTick` callback runs after all other microtasks.
  await Promise.resolve();
  await new Promise<void>((resolve) => {
    release = () => resolve();
    releases.add(release);
    void result.then(release);
    if (nextTick) nextTick(release);
    else cancelTimer = startTimer(0, release);
    // Fake timers that were installed before this module was loaded block both, but do not affect this signal.
    AbortSignal.timeout?.(0).addEventListener('abort', release);
  });
  releases.delete(release);
  cancelTimer();
}

/**
 * Starts a handler for a request of `session`, and rejects if it throws an `AttError` before waiting for a timer or I/O.
 * Any other failure is logged.
 * @param onAttError - Called for an `AttError`, even one that is thrown after the returned promise has resolved.
 */
export async function startBackgroundHandler(
  session: Session,
  handler: () => unknown,
  onAttError?: () => void,
): Promise<void> {
  let isWaiting = true;
  let rejection: AttError | undefined;
  const handleError = (error: unknown): void => {
    if (error instanceof AttError) onAttError?.();
    if (error instanceof AttError && isWaiting) rejection = error;
    else logError(error);
  };
  try {
    const result = handler() as PromiseLike<unknown> | undefined;
    if (typeof result?.then === 'function') await waitUntilSettledOrIdle(result.then(ignore, handleError), session);
  } catch (error) {
    handleError(error);
  }
  isWaiting = false;
  if (rejection) throw rejection;
}
