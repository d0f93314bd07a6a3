import type { Connection } from '../att-client/connection.ts';
import { Job } from '../att-client/job.ts';
import { type Target, selectProperty } from '../att-client/target.ts';
import type { Call } from '../operations/call.ts';
import type { Scope } from '../operations/scope.ts';
import type { Property } from '../protocol/types.ts';
import { BleError, ignore, toBleError } from '../util/errors.ts';
import type { Sink } from '../util/stream.ts';
import type { Cleanup } from '../util/timer.ts';
import { retainListener } from './framing-session.ts';
import type { Packets } from './packets.ts';
import { extendDeadlineOnProgress, recordProgress } from './stall-timeout.ts';

/**
 * After each burst of this many packets, a long message lets the reads and subscriptions at the head of the queue run.
 */
const BURST_PACKET_COUNT = 8;

/** Turns the incoming messages of a request into the call's result. */
export interface ReplyHandler {
  /** Receives each message that arrives after sending has begun. Returns the result once the reply is complete. */
  handleMessage(message: unknown): { result: unknown } | undefined;
  /** Receives the errors of packets that cannot be decoded. Without it, such an error fails the call. */
  readonly onDecodeError?: (error: BleError) => void;
  /** Called when the last packet has been sent, unless the call has settled. */
  onSent?(): void;
}

/** Describes how a request receives its reply. */
export interface ExpectedReply extends ReplyHandler {
  /** The characteristic that notifies the reply. */
  readonly target: Target;
  attachSink(connection: Connection, sink: Sink<unknown>): Cleanup;
  /** True if a late reply cannot be mistaken for the reply to another request. */
  readonly isTagged?: boolean;
  /** How many tagged requests may wait for their replies concurrently. */
  readonly window: number;
}

export interface OutgoingMessage {
  /** The characteristic to which the packets are written. */
  readonly target: Target;
  /** The allowed write types, in order of preference. */
  readonly writeModes: readonly Property[];
  createPackets(connection: Connection, withResponse: boolean): Packets;
  /** If present, the call's deadline is this long after the start of the message, or after its latest progress. */
  readonly stallTimeoutMs?: number;
  onProgress?(sentByteCount: number, totalByteCount: number): void;
  /** Present for a request, and absent for `send`. */
  readonly reply?: ExpectedReply;
}

/**
 * Queues the job that sends one channel message for `call`, packet by packet. Without `reply`, the call resolves after
 * the last packet. With `reply`, the job ends there too, so that other jobs can run, and the call resolves on the
 * reply.
 *
 * Invariant: a failed call never leaves the device's protocol out of sync. The link is closed if the device may hold a
 * partial message, to which it would append the next one, or if it may still send an untagged reply, which the next
 * request would take for its own.
 */
export function enqueueMessage(scope: Scope, call: Call, message: OutgoingMessage): void {
  const { target, writeModes, createPackets, stallTimeoutMs, onProgress, reply } = message;
  const { context, queue } = scope;
  /** True while the device may have the start of the message but not its end. */
  let isPartiallySent = false;
  let isUntaggedReplyPossible = false;
  let completeReply: { result: unknown } | undefined;
  let detachReplySink: Cleanup = ignore;

  function closeLink(cause: unknown): void {
    const connection = job.connection!;
    // A link that is closing already stays open for its closing tasks, so these protect their calls.
    if (isPartiallySent) connection.partialMessageKeys.add(target.key);
    if (isUntaggedReplyPossible) connection.lateReplyKeys.add(reply!.target.key);
    context.connectionManager.resetConnection(connection, 'a message or request was left unfinished', cause);
  }

  /** A reply that arrives while packets remain is held back, so that the rest of the message is still sent. */
  function resolveIfComplete(): void {
    if (completeReply && !isPartiallySent) call.resolve(completeReply.result);
  }

  const replySink: Sink<unknown> = {
    push(incomingMessage) {
      try {
        // While a rejected request waits for pairing, the device has not accepted it, so no message can be its reply.
        if (!call.isSettled && !job.isWaitingForUser) completeReply ??= reply!.handleMessage(incomingMessage);
      } catch (error) {
        call.reject(error);
      }
      resolveIfComplete();
    },
    fail(error) {
      if (reply!.onDecodeError) reply!.onDecodeError(error);
      else if (!completeReply) call.fail(error);
    },
    end: (error) => call.fail(error!),
  };

  function handleWriteError(error: unknown, packetIndex: number): void {
    if (packetIndex > 0) {
      isPartiallySent = true;
    } else if (isRejectedByDevice(error)) {
      isPartiallySent = false;
      isUntaggedReplyPossible = false;
    }
    // If the call settled while this packet was in flight, its settle callback may not have closed the link.
    const hasCallFailedEarlier = call.isSettled && !completeReply;
    if (hasCallFailedEarlier && isPartiallySent && job.maybeSent) closeLink(error);
  }

  async function sendPackets(connection: Connection): Promise<void> {
    const { table, notifier } = connection;
    if (reply) {
      if (connection.lateReplyKeys.has(reply.target.key)) {
        throw new BleError('refused', 'The reply to an earlier request on this characteristic may still arrive');
      }
      // A missing write characteristic fails the call before notifications are enabled.
      await table.resolveAttribute(target, job);
      retainListener(connection, target, reply.target, (sink) => reply.attachSink(connection, sink));
      await notifier.enableNotifications(reply.target, job);
    }
    const remote = await table.resolveAttribute(target, job);
    const withResponse = selectProperty(remote, target, writeModes) === 'write';
    connection.throwIfCancelled(job);
    const { buffer, endOffsets } = createPackets(connection, withResponse);
    // The sink is attached only here, because a message that arrived earlier cannot be the reply.
    if (reply) detachReplySink = reply.attachSink(connection, replySink);
    if (stallTimeoutMs !== undefined) call.setDeadline(stallTimeoutMs);

    for (const [index, endOffset] of endOffsets.entries()) {
      const isLastPacket = index === endOffsets.length - 1;
      connection.throwIfCancelled(job);
      if (table.getCachedAttribute(target) !== remote) {
        throw new BleError('refused', 'The services changed while the message was being sent');
      }
      const packet = buffer.slice(endOffsets[index - 1] ?? 0, endOffset);
      isPartiallySent = !isLastPacket;
      isUntaggedReplyPossible = reply !== undefined && !reply.isTagged;
      try {
        await connection.writePacket(job, target, remote, packet, withResponse);
      } catch (error) {
        handleWriteError(error, index);
        throw error;
      }
      recordProgress(context, job);
      if (!call.isSettled) onProgress?.(endOffset, endOffsets.at(-1)!);
      if (!isLastPacket && (index + 1) % BURST_PACKET_COUNT === 0) await queue.runQueuedReads(connection);
    }
    resolveIfComplete();
    if (!call.isSettled) reply?.onSent?.();
  }

  const job = new Job('write', sendPackets);
  job.serializationKey = target.key;
  job.maxPendingReplyCount = reply?.isTagged ? reply.window : 1;
  job.expectsReply = reply !== undefined;
  call.enqueueJob(job);
  if (stallTimeoutMs !== undefined) extendDeadlineOnProgress(context, call, job, stallTimeoutMs);
  // A later `latestOnly` write must not move ahead of this message.
  queue.replaceableWrites.delete(target.key);
  call.settleCallbacks.push(context.cache.registerPendingWrite(target.key), (failure) => {
    detachReplySink();
    const isOutOfSync = job.maybeSent && (isPartiallySent || isUntaggedReplyPossible);
    if (failure && isOutOfSync) closeLink(failure.error);
  });
}

/** Returns whether the device rejected a write, which means that it has not acted on the packet and will not reply. */
function isRejectedByDevice(error: unknown): boolean {
  const { code, attCode } = toBleError(error, 'refused');
  return attCode !== undefined || code === 'not-permitted' || code.startsWith('pairing-');
}
