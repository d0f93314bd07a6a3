import type { Connection } from '../att-client/connection.ts';
import { openSubscriptionStream } from '../gatt/subscribe.ts';
import type { Scope } from '../operations/scope.ts';
import type { CallOptions } from '../util/deadline.ts';
import { BleError, ignore } from '../util/errors.ts';
import type { Sink, Stream, StreamOptions } from '../util/stream.ts';
import { type Cleanup, checkDuration, startTimer } from '../util/timer.ts';

const DEFAULT_POLL_INTERVAL_MS = 1000;

/** Implements `PeripheralProxy.readRssi`. Concurrent calls share one request. */
export function readRssi(scope: Scope, options: CallOptions): Promise<number> {
  return scope.startCall({ action: 'Reading the RSSI of' }, options, (call) =>
    scope.joinOrEnqueueRead(call, 'rssi', (connection, job) => {
      checkSupport(connection);
      return connection.sendRequest(job, { operation: 'read RSSI' }, () => connection.link.readRssi!());
    }),
  );
}

/** Implements `PeripheralProxy.watchRssi`, as a subscription that polls for as long as each connection lasts. */
export async function watchRssi(scope: Scope, options: StreamOptions & { interval?: number }): Promise<Stream<number>> {
  const intervalMs = checkDuration('interval', options.interval, DEFAULT_POLL_INTERVAL_MS);
  const attachSink = (_: Connection, sink: Sink<number>): Cleanup => startPolling(scope, intervalMs, sink);
  return await openSubscriptionStream(scope, { attachSink, checkSupport }, options);
}

/** Pushes RSSI readings to `sink`, starting in the next microtask, until the returned function is called. */
function startPolling(scope: Scope, intervalMs: number, sink: Sink<number>): Cleanup {
  const controller = new AbortController();
  const { signal } = controller;
  let cancelTimer: Cleanup = ignore;

  async function pollRssi(): Promise<void> {
    try {
      // There is no timeout, because a reading that waits behind a long task is late but has not failed.
      sink.push(await readRssi(scope, { signal, timeout: Infinity }));
    } catch (error) {
      // A platform may fail the reading before it reports the link loss, which the subscription must survive.
      if (!signal.aborted && (error as BleError).code !== 'disconnected') sink.fail(error as BleError);
    }
    if (!signal.aborted) cancelTimer = startTimer(intervalMs, pollRssi);
  }

  void Promise.resolve().then(pollRssi);
  return () => {
    controller.abort();
    cancelTimer();
  };
}

function checkSupport({ link }: Connection): void {
  if (!link.readRssi) throw new BleError('unsupported', "This platform cannot read a link's signal strength");
}
