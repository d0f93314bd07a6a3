// Runs a connection attempt on a proxy. The core has waited for a free slot, and for the previous attempt to end.
import { DEFAULT_MTU, abortedBy, ignore, onAbort, untilAborted } from 'blueproxy/transport';
import { BleError, type LinkEvents } from 'blueproxy';
import { REASON_UNSPECIFIED, createConnectError } from './link-errors.ts';
import { ProxyLink } from './link.ts';
import type { Session } from './session.ts';

const MAX_MTU_BYTES = 517;

export interface ConnectTarget {
  readonly address: number;
  readonly addressType: number;
}

/**
 * - `'rejected'`: the proxy reported a disconnection without a reason, as it does when it is full.
 * - `'stale-link'`: the proxy still had a link to the device from its previous client. That link is being closed.
 */
type AttemptResult = ProxyLink | 'rejected' | 'stale-link';

/** Resolves with a link to `target`. If the proxy has a free slot, it is reserved before the first `await`. */
export async function connect(
  session: Session,
  target: ConnectTarget,
  events: LinkEvents,
  signal: AbortSignal,
): Promise<ProxyLink> {
  const { slots, config } = session;
  const waitUnlessAborted = <T>(promise: Promise<T>): Promise<T> =>
    untilAborted(promise, signal).catch(() => Promise.reject(abortedBy(signal)));
  let wasRejected = false;
  let hasFoundStaleLink = false;

  while (true) {
    if (signal.aborted) throw abortedBy(signal);
    if (!session.isReady) throw createConnectError(`${config.label} has become unavailable`);

    // A proxy ignores a connect request while it is still ending an attempt or link to the same address.
    const existingSlot = slots.get(target.address);
    if (existingSlot?.isInUse) throw createConnectError('the device already has a link through this proxy');
    if (existingSlot) {
      await waitUnlessAborted(existingSlot.released);
      continue;
    }

    if (slots.freeCount === 0) {
      throw new BleError('connection-limit', `All ${slots.limit} connection slots of ${config.label} are in use`);
    }

    events.waitingFor?.(
      'The proxy was trying to connect. It runs one attempt at a time, which takes up to 30 s for an absent device',
    );
    const result = await runAttempt(session, target, events, signal, hasFoundStaleLink);
    if (result instanceof ProxyLink) return result;
    if (result === 'stale-link') {
      hasFoundStaleLink = true;
      continue;
    }
    // The slot has requested the slot counts. After a ping, they show whether the proxy was full.
    await waitUnlessAborted(session.api.ping());
    if (slots.reportedFreeCount > 0 && wasRejected) throw createConnectError(REASON_UNSPECIFIED);
    wasRejected = true;
  }
}

/** @param shouldAcceptUnknownMtu - If false, a link without an MTU is closed as stale. */
function runAttempt(
  session: Session,
  { address, addressType }: ConnectTarget,
  events: LinkEvents,
  signal: AbortSignal,
  shouldAcceptUnknownMtu: boolean,
): Promise<AttemptResult> {
  return new Promise((resolve, reject) => {
    const slot = session.slots.startConnect(address, addressType);
    const removeAbortListener = onAbort(signal, () => {
      void slot.release();
      reject(abortedBy(signal));
    });
    slot.owner = {
      onMessage: ignore,
      onConnected(reportedMtu) {
        removeAbortListener();
        const mtu = reportedMtu >= DEFAULT_MTU ? Math.min(reportedMtu, MAX_MTU_BYTES) : undefined;
        if (mtu !== undefined || shouldAcceptUnknownMtu) return resolve(new ProxyLink(session, slot, events, mtu));
        // A proxy reports no MTU for a link that it had already, from its previous client.
        void slot.release();
        resolve('stale-link');
      },
      onEnded(reason) {
        removeAbortListener();
        if (reason === REASON_UNSPECIFIED) resolve('rejected');
        else reject(createConnectError(reason));
      },
    };
  });
}
