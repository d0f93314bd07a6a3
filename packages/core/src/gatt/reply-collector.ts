import type { Call } from '../operations/call.ts';
import { BleError, checkFunction, ignore } from '../util/errors.ts';
import { type Cleanup, checkDuration, startTimer } from '../util/timer.ts';
import type { ReplyHandler } from './transmit.ts';
import type { CollectOptions } from './types.ts';

/** Bounds the memory use if a device never sends its last reply. */
const MAX_REPLY_COUNT = 100_000;

/** Accumulates the replies to one `collect` call, and fails the call after `silenceTimeout` without a reply. */
export function createReplyCollector(call: Call, options: CollectOptions<unknown>): ReplyHandler {
  const { until } = options;
  checkFunction('until', until);
  const inactivityTimeoutMs = checkDuration('silenceTimeout', options.silenceTimeout, Infinity);
  const replies: unknown[] = [];
  let isRequestSent = false;
  let cancelTimer: Cleanup = ignore;
  call.settleCallbacks.push(() => cancelTimer());

  function restartInactivityTimer(): void {
    cancelTimer();
    if (!isRequestSent || call.isSettled) return;
    cancelTimer = startTimer(inactivityTimeoutMs, () => {
      const message = `No reply was received for ${inactivityTimeoutMs} ms (replies so far: ${replies.length})`;
      call.fail(new BleError('timeout', message));
    });
  }

  return {
    onSent() {
      isRequestSent = true;
      restartInactivityTimer();
    },
    handleMessage(reply) {
      replies.push(reply);
      if (replies.length > MAX_REPLY_COUNT) {
        call.fail(new BleError('overflow', `More than ${MAX_REPLY_COUNT} replies were received`));
      }
      restartInactivityTimer();
      return until(reply) ? { result: replies } : undefined;
    },
  };
}
