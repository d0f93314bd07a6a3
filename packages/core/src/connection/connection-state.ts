/**
 * The state of a peripheral's connection.
 *
 * - `'disconnected'`: there is no link and no connection attempt.
 * - `'connecting'`: a call has started a connection attempt, or the link is being initialized.
 * - `'connected'`: the link is open, the `onConnect` tasks have run, and subscriptions have been restored.
 * - `'reconnecting'`: a subscription or `keep` requires a connection and none is ready. This includes the backoff
 *   delay.
 * - `'disconnecting'`: the application or the idle policy is closing the link, and the platform has not confirmed it.
 */
export type ConnectionState = 'disconnected' | 'connecting' | 'connected' | 'reconnecting' | 'disconnecting';
