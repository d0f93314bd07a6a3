import type { Transport } from '../transport/transport.ts';
import type { ErrorHandler } from '../util/emitter.ts';
import type { Log } from '../util/log.ts';
import type { Adapter } from './adapter.ts';
import type { ConnectionSlots } from './connection-slots.ts';
import type { Policy } from './policy.ts';
import type { Scanner } from './scanner.ts';
import type { TransportScheduler } from './transport-scheduler.ts';

/** The objects that all peripherals of one central share. */
export interface CentralContext {
  readonly transport: Transport;
  /** Replaces the transport's own `scan` and `connect`. */
  readonly scheduler: TransportScheduler;
  readonly policy: Policy;
  readonly adapter: Adapter;
  readonly scanner: Scanner;
  readonly slots: ConnectionSlots;
  /** Emits the central's `error` event, for an error that has no caller to reject. */
  readonly reportError: ErrorHandler;
  readonly log?: Log;
}
