import { ignore, onAbort, startTimer } from 'blueproxy/transport';
import type { ApiConnection } from './api-connection.ts';
import { ClaimGate } from './claim-gate.ts';
import type { ProxyHistory } from './proxy-history.ts';
import { FEATURE, FIELD, MESSAGE, REQUEST_TYPE } from './wire/messages.ts';

/** No device has this address, so the proxy itself responds to a request for it. */
const PROBE_ADDRESS = 0xffff_ffff_ffff;
const PROBE_HANDLE = 1;
const SUBSCRIBE_FLAG_RAW_ADVERTISEMENTS = 1;
/** How long the response to each of the two probes may arrive after the response to a ping that was sent behind it. */
const FIRST_PROBE_TIMEOUT_MS = 250;
const SECOND_PROBE_TIMEOUT_MS = 750;
/** The delays before a rejected claim is repeated. The last applies to all further retries. */
const CLAIM_RETRY_DELAYS_MS = [10_000, 30_000, 60_000];
const IDLE_TICKS_BEFORE_PROBE = 4;

/**
 * - `'occupied'`: another client has or recently had links, so this one has not claimed the proxy.
 * - `'rejected'`: another client was the owner already.
 * - `'lost'`: another client has replaced this one as the owner.
 */
export type OwnershipState = 'owned' | 'occupied' | 'rejected' | 'lost';

/**
 * Tracks whether this client owns the proxy. The owner receives every Bluetooth response, whichever client sent the
 * request. The proxy never reports who the owner is, so ownership is inferred from whether responses arrive. Old firmware
 * keeps its first owner, and new firmware switches to the latest subscriber.
 */
export class Ownership {
  state: OwnershipState | 'claiming' = 'claiming';
  /** Absent if the proxy is claimed regardless of other clients' links. */
  readonly gate?: ClaimGate;
  readonly #api: ApiConnection;
  readonly #featureFlags: number;
  readonly #onChange: (state: OwnershipState) => void;
  #ownerMessageCount = 0;
  #idleTickCount = 0;
  #rejectionCount = 0;
  #cancelTimer = ignore;

  /** @param history - If undefined, the proxy is claimed regardless of other clients' links. */
  constructor(
    api: ApiConnection,
    featureFlags: number,
    history: ProxyHistory | undefined,
    onChange: (state: OwnershipState) => void,
  ) {
    this.#api = api;
    this.#featureFlags = featureFlags;
    this.#onChange = onChange;
    this.gate =
      history &&
      new ClaimGate(api, history, {
        onOccupied: () => this.#setState('occupied'),
        onClaimAllowed: () => this.#subscribe(),
      });
    onAbort(api.signal, () => this.#cancelTimer());
  }

  /** Subscribes when `gate` allows it, and repeats that after a delay for as long as another client is the owner. */
  claim(): void {
    if (this.gate) this.gate.start();
    else this.#subscribe();
  }

  /** Must be called for each message that only the owner receives. */
  recordOwnerMessage(): void {
    this.#ownerMessageCount++;
    this.#idleTickCount = 0;
    if (this.state === 'owned') return;
    this.#cancelTimer();
    this.gate?.stop();
    this.#setState('owned');
  }

  /**
   * Probes a proxy that has been idle, to detect a takeover. Lost ownership is not claimed again: the two clients would
   * keep replacing each other, and neither could use the proxy.
   */
  handleTick(): void {
    const canDetectTakeover = this.#featureFlags & FEATURE.scannerState && this.#featureFlags & FEATURE.connections;
    if (this.state !== 'owned' || !canDetectTakeover) return;
    this.#idleTickCount++;
    if (this.#idleTickCount !== IDLE_TICKS_BEFORE_PROBE) return;
    this.#sendReadProbe();
    this.#verifyOwnership(() => this.#setState('lost'));
  }

  #subscribe(): void {
    this.#api.send(MESSAGE.subscribeRequest, { [FIELD.subscribeRequest.flags]: SUBSCRIBE_FLAG_RAW_ADVERTISEMENTS });
    this.#api.send(MESSAGE.slotsRequest);
    // Firmware that reports its scanner state sends it to each new owner, so it needs no probe.
    if (!(this.#featureFlags & FEATURE.scannerState)) this.#sendReadProbe();
    this.#verifyOwnership(() => {
      const delayMs = CLAIM_RETRY_DELAYS_MS[Math.min(this.#rejectionCount, CLAIM_RETRY_DELAYS_MS.length - 1)]!;
      this.#rejectionCount++;
      this.#cancelTimer = startTimer(delayMs, () => this.claim());
      this.#setState('rejected');
    });
  }

  #sendReadProbe(): void {
    this.#api.send(MESSAGE.readRequest, { [FIELD.address]: PROBE_ADDRESS, [FIELD.handle]: PROBE_HANDLE });
  }

  /**
   * Calls `onNotOwner` if no owner message follows. A proxy may drop any single response, and a false result would end
   * every link, so a second probe of another type is sent first.
   */
  #verifyOwnership(onNotOwner: () => void): void {
    const initialMessageCount = this.#ownerMessageCount;
    const isResponseMissing = (): boolean =>
      this.#ownerMessageCount === initialMessageCount && !this.#api.signal.aborted;
    const startProbeTimeout = async (timeoutMs: number, onTimeout: () => void): Promise<void> => {
      await this.#api.ping();
      if (!isResponseMissing()) return;
      this.#cancelTimer();
      this.#cancelTimer = startTimer(timeoutMs, () => {
        if (isResponseMissing()) onTimeout();
      });
    };
    void startProbeTimeout(FIRST_PROBE_TIMEOUT_MS, () => {
      this.#api.sendDeviceRequest(PROBE_ADDRESS, REQUEST_TYPE.disconnect);
      void startProbeTimeout(SECOND_PROBE_TIMEOUT_MS, onNotOwner);
    });
  }

  #setState(state: OwnershipState): void {
    if (state === this.state) return;
    this.state = state;
    this.#onChange(state);
  }
}
