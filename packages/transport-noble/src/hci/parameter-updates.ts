import { BleError } from 'blueproxy';
import type { ConnectionParameters } from '../att/bearer.ts';
import type { ConditionWaiter } from '../util/condition-waiter.ts';
import { formatHciCode } from '../util/conversions.ts';
import type { Hci } from './private-api.ts';

const CONNECTION_UPDATE_OPCODE = 0x2013;
const COMMAND_TIMEOUT_MS = 3000;

/** Resolves when the controller has accepted the parameters for the link with `handle`. */
export type UpdateParameters = (handle: number, parameters: ConnectionParameters) => Promise<void>;

/** Creates a function that sends LE Connection Update and checks its Command Status, which noble ignores. */
export function createParameterUpdater(hci: Hci, waiter: ConditionWaiter): UpdateParameters {
  // A Command Status has no connection handle, but the events arrive in the order of their commands.
  const pendingUpdates = new Set<{ status?: number }>();
  const originalProcessStatus = hci.processCmdStatusEvent.bind(hci);
  hci.processCmdStatusEvent = (opcode, status) => {
    originalProcessStatus(opcode, status);
    const [oldestUpdate] = pendingUpdates;
    if (opcode !== CONNECTION_UPDATE_OPCODE || !oldestUpdate) return;
    oldestUpdate.status = status;
    pendingUpdates.delete(oldestUpdate);
    waiter.notifyAll();
  };

  return async (handle, { minInterval, maxInterval, latency, timeout }) => {
    const update: { status?: number } = {};
    pendingUpdates.add(update);
    hci.connUpdateLe(handle, minInterval * 1.25, maxInterval * 1.25, latency, timeout * 10);
    await waiter.waitUntil(() => update.status !== undefined || !hci._aclConnections.has(handle), COMMAND_TIMEOUT_MS);
    pendingUpdates.delete(update);
    if (update.status === 0) return;
    const reason = update.status === undefined ? 'no response' : `HCI status ${formatHciCode(update.status)}`;
    throw new BleError('refused', `The adapter did not update the connection parameters (${reason})`);
  };
}
