import { ignore, onAbort } from 'blueproxy/transport';
import type { BluetoothLeLike } from './library.ts';

/**
 * Adds a listener until `signal` aborts, and resolves when it is registered. Removal is asynchronous, so events that
 * arrive after the abort are discarded here.
 */
export async function addPluginListener<T>(
  plugin: BluetoothLeLike,
  eventName: string,
  signal: AbortSignal,
  listener: (event: T) => void,
): Promise<void> {
  const handle = await plugin.addListener(eventName, (event: T) => {
    if (!signal.aborted) listener(event);
  });
  onAbort(signal, () => void handle.remove().catch(ignore));
  if (signal.aborted) throw signal.reason;
}
