// Provides what React Native's native runtime defines before a bundle starts: logging, a clock, timers and native
// modules. It adds no language feature or web API. The clock is virtual and jumps to the next timer.
const { setTimeout: scheduleTask, print, HermesInternal } = globalThis;
for (const name of ['print', 'quit', 'gc', 'createHeapSnapshot', 'loadSegment', 'setImmediate'])
  delete globalThis[name];

const MINUTE_MS = 60_000;
const SCRIPT_TIMEOUT_MS = 600 * MINUTE_MS;
/** How long timers may continue after the script has finished. */
const TIMER_GRACE_PERIOD_MS = 10 * MINUTE_MS;
const timersById = new Map();
const unhandledRejections = new Map();
let nowMs = 0;
let lastTimerId = 0;

function addTimer(callback, delay, args, isRepeating) {
  const delayMs = Math.max(0, Number(delay) || 0);
  lastTimerId++;
  const id = lastTimerId;
  timersById.set(id, { id, dueTimeMs: nowMs + delayMs, run: () => callback(...args), delayMs, isRepeating });
  return id;
}

function removeTimer(id) {
  timersById.delete(id);
}

function runNextTimer() {
  let nextTimer;
  timersById.forEach((timer) => {
    if (!nextTimer || timer.dueTimeMs < nextTimer.dueTimeMs) nextTimer = timer;
  });
  nowMs = nextTimer.dueTimeMs;
  if (nextTimer.isRepeating) nextTimer.dueTimeMs = nowMs + Math.max(1, nextTimer.delayMs);
  else timersById.delete(nextTimer.id);
  nextTimer.run();
}

const reportFailure = (message, error) => print(`FAIL ${message}${error ? `: ${error.stack ?? error}` : ''}`);

function runAndReportErrors(label, callback) {
  try {
    callback();
  } catch (error) {
    reportFailure(`${label} threw`, error);
  }
}

Object.assign(globalThis, {
  RN$Bridgeless: true,
  RN$useAlwaysAvailableJSErrorHandling: true,
  RN$handleException: (error, isFatal) => isFatal && reportFailure('uncaught exception', error),
  RN$registerCallableModule() {},
  nativeLoggingHook: (message) => print(message),
  setTimeout: (callback, delay, ...args) => addTimer(callback, delay, args, false),
  setInterval: (callback, delay, ...args) => addTimer(callback, delay, args, true),
  clearTimeout: removeTimer,
  clearInterval: removeTimer,

  /** `NativeModules` and `TurboModuleRegistry` both read this. A script adds its fakes to it. */
  nativeModuleProxy: {
    NativeReactNativeFeatureFlagsCxx: {
      enableIntersectionObserverByDefault: () => false,
      enableMutationObserverByDefault: () => false,
      enableResizeObserverByDefault: () => false,
    },
    NativePerformanceCxx: { now: () => nowMs },
    NativeMicrotasksCxx: {
      queueMicrotask: (callback) => HermesInternal.enqueueJob(() => runAndReportErrors('a microtask', callback)),
    },
  },

  /** Runs `main` and its timers. Hermes exits with 0 even if `main` never settles, so completion is printed as `finished`. */
  runScript(main) {
    let deadlineMs = SCRIPT_TIMEOUT_MS;
    let isFinished = false;
    HermesInternal.enablePromiseRejectionTracker({
      allRejections: true,
      onUnhandled: (id, error) => unhandledRejections.set(id, error),
      onHandled: (id) => unhandledRejections.delete(id),
    });
    new Promise((resolve) => resolve(main()))
      .catch((error) => reportFailure('the script threw', error))
      .then(() => {
        isFinished = true;
        deadlineMs = nowMs + TIMER_GRACE_PERIOD_MS;
      });

    scheduleTask(function runEventLoopIteration() {
      if (timersById.size > 0 && nowMs < deadlineMs) {
        scheduleTask(runEventLoopIteration);
        return runAndReportErrors('a timer', runNextTimer);
      }
      unhandledRejections.forEach((error) => reportFailure('unhandled rejection', error));
      if (timersById.size > 0) reportFailure('timers were still running ten minutes after the script finished');
      if (isFinished) print('finished');
    });
  },
});
