// The deadline of a `send` call without a `timeout`: it expires only if the message makes no progress. A message
// progresses with its own packets and, while it is queued, with those of earlier messages. Their number is finite, so no
// other traffic can keep the call pending indefinitely.
import type { Job } from '../att-client/job.ts';
import type { Call } from '../operations/call.ts';
import type { CallContext } from '../operations/types.ts';

interface ProgressRecord {
  readonly jobSerial: number;
  /** When that job last sent a packet, on the monotonic clock. */
  readonly sentAt: number;
}

/** For each peripheral, the records that can still extend a deadline. Both fields ascend. */
const recordsByContext = /* @__PURE__ */ new WeakMap<CallContext, ProgressRecord[]>();

/** Extends the deadline of `call` to `timeoutMs` after the latest progress of its `job`. */
export function extendDeadlineOnProgress(context: CallContext, call: Call, job: Job, timeoutMs: number): void {
  const enqueuedAt = performance.now();
  call.getExtensionMs = () => {
    const record = recordsByContext.get(context)?.findLast(({ jobSerial }) => jobSerial <= job.serial);
    return record && record.sentAt >= enqueuedAt ? record.sentAt + timeoutMs - performance.now() : 0;
  };
}

/** Records that `sendingJob` has sent a packet. The cost does not depend on the number of queued messages. */
export function recordProgress(context: CallContext, sendingJob: Job): void {
  const timeoutMs = context.timeouts.operation;
  // Without an operation timeout, a connected peripheral's call has no deadline, and no record would ever be removed.
  if (timeoutMs === Infinity) return;
  const records = recordsByContext.get(context) ?? [];
  recordsByContext.set(context, records);
  const now = performance.now();
  while (records.length > 0 && records.at(-1)!.jobSerial >= sendingJob.serial) records.pop();
  records.push({ jobSerial: sendingJob.serial, sentAt: now });
  while (now - records[0]!.sentAt > timeoutMs) records.shift();
}
