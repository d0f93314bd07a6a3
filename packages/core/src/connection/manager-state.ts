import type { Connection } from '../att-client/connection.ts';
import type { Cleanup } from '../util/timer.ts';
import type { CloseOperation } from './close-link.ts';
import type { ConnectionAttempt } from './connection-attempt.ts';
import type { ConnectionState } from './connection-state.ts';

/**
 * The public state while a link is closing: 'disconnecting' if a ready link is closed on request, or 'connecting' if an
 * attempt yields its slot and will be repeated.
 */
export type ClosingPublicState = 'disconnecting' | 'connecting';

/**
 * The internal state of a `ConnectionManager`. `attempt` is defined in 'connecting', 'initializing' and 'ready', and
 * `connection` in the last two. docs/architecture.md lists the transitions.
 */
export type ManagerState = { readonly attempt?: ConnectionAttempt; readonly connection?: Connection } & (
  | { readonly name: 'disconnected' }
  | { readonly name: 'backoff'; readonly cancelTimer: Cleanup }
  | { readonly name: 'connecting'; readonly attempt: ConnectionAttempt }
  | { readonly name: 'initializing' | 'ready'; readonly attempt: ConnectionAttempt; readonly connection: Connection }
  | {
      readonly name: 'closing';
      readonly closeOperation: CloseOperation;
      /** Undefined if the application has already been notified that the link or the attempt has ended. */
      readonly publicState?: ClosingPublicState;
    }
);

/**
 * Maps the internal state to the one that the application sees.
 *
 * @param isConnectionRequired - True if a subscription or `keep` requires a connection.
 */
export function toPublicState(state: ManagerState, isConnectionRequired: boolean): ConnectionState {
  if (state.name === 'ready') return 'connected';
  const closingState = state.name === 'closing' ? state.publicState : undefined;
  if (closingState === 'disconnecting') return 'disconnecting';
  if (isConnectionRequired) return 'reconnecting';
  return state.attempt || closingState === 'connecting' ? 'connecting' : 'disconnected';
}
