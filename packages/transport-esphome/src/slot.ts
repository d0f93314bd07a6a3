import { getBackoffDelay, ignore, startTimer } from 'blueproxy/transport';
import type { ApiConnection } from './api-connection.ts';
import type { DisconnectReason } from './link-errors.ts';
import { MESSAGE, REQUEST_TYPE } from './wire/messages.ts';
import type { Fields } from './wire/protobuf.ts';

const MIN_DISCONNECT_RETRY_DELAY_MS = 500;
const MAX_DISCONNECT_RETRY_DELAY_MS = 4000;
/** Longer than any attempt. A slot that is still occupied after this has leaked in the proxy, and shows in its counts. */
const RELEASE_TIMEOUT_MS = 60_000;
/** A proxy may report one failure twice. The slot waits this long, so that the duplicate cannot fail the next attempt. */
const DUPLICATE_REPORT_WINDOW_MS = 100;

export const LINK_MISSING_REASON = 'the proxy reports that it has no link to the device';

/** The attempt or link that uses a slot. */
export interface SlotOwner {
  onConnected(mtu: number): void;
  onEnded(reason: DisconnectReason): void;
  onMessage(id: number, fields: Fields): void;
  /** The transport is closing, so the end that follows must not be reported as link loss. */
  onTransportClose?(): void;
}

/**
 * - `'closing'`: the owner is gone, and the proxy has not confirmed that the slot is free.
 * - `'draining'`: the proxy has confirmed it, but messages about the link may still be in flight.
 */
type SlotState = 'connecting' | 'connected' | 'closing' | 'draining' | 'free';

/** One connection slot of a proxy, from the connect request until the proxy is certain to have released the address. */
export class Slot {
  readonly address: number;
  state: SlotState = 'connecting';
  /** True if the proxy's latest report was that it has no link to the address. */
  isReportedDisconnected = false;
  /** True if the proxy could not clear its cached attribute table before the attempt. */
  hasCacheClearingFailed = false;
  owner?: SlotOwner;
  readonly #api: ApiConnection;
  readonly #onFree: () => void;
  readonly #release = Promise.withResolvers<void>();
  #wasConnected = false;
  #hasAttemptFailed = false;
  /** The latest report is a failure, which may be a late duplicate for an earlier attempt while this one still runs. */
  #isFailureUnconfirmed = false;
  #cancelTimer = ignore;

  constructor(address: number, api: ApiConnection, onFree: () => void) {
    this.address = address;
    this.#api = api;
    this.#onFree = onFree;
  }

  /** Resolves when the state becomes `'free'`. */
  get released(): Promise<void> {
    return this.#release.promise;
  }

  get isInUse(): boolean {
    return this.state === 'connecting' || this.state === 'connected';
  }

  /** Ends the link, or the attempt as soon as the proxy allows, without notifying the owner. */
  release(): Promise<void> {
    if (this.isInUse) this.#startClosing();
    return this.released;
  }

  /** Like `release`, but notifies the owner. */
  terminate(reason: DisconnectReason): void {
    if (!this.isInUse) return;
    const { owner } = this;
    this.#startClosing();
    owner?.onEnded(reason);
  }

  /** Frees the slot at once, because the proxy is unreachable or has another owner, and its links are lost. */
  abandon(reason: string): void {
    const owner = this.isInUse ? this.owner : undefined;
    this.#markFree();
    owner?.onEnded(reason);
  }

  /** Handles a `connectionResponse` for this address. */
  handleConnectionState(isConnected: boolean, mtu: number, errorCode: number): void {
    this.isReportedDisconnected = !isConnected;
    this.#wasConnected ||= isConnected;
    this.#isFailureUnconfirmed = !this.#wasConnected && errorCode !== 0;
    this.#hasAttemptFailed ||= this.#isFailureUnconfirmed;
    if (!isConnected) {
      if (this.#isFailureUnconfirmed && this.state !== 'draining') this.#sendDisconnect();
      // Only the slot counts confirm that the slot is free. They usually arrive in the same chunk as this message, but
      // none follow a rejected connect request.
      void Promise.resolve().then(() => {
        if (this.state === 'closing') this.#api.send(MESSAGE.slotsRequest);
      });
      this.terminate(errorCode);
    } else if (this.state === 'connecting') {
      this.state = 'connected';
      this.owner?.onConnected(mtu);
    } else if (!this.isInUse) {
      // An attempt cannot be cancelled, so one that was aborted may still succeed.
      this.#startClosing();
    }
  }

  /**
   * Handles a `slotsResponse`.
   * @param isOccupied - Whether this address occupies a slot, or `undefined` if the response does not show that.
   */
  handleSlotCounts(isOccupied: boolean | undefined): void {
    if (isOccupied === false && this.state === 'connected') {
      this.isReportedDisconnected = true;
      this.terminate(LINK_MISSING_REASON);
    }
    const mayBeOccupied = isOccupied ?? this.#isFailureUnconfirmed;
    if (this.state === 'closing' && this.isReportedDisconnected && !mayBeOccupied) void this.#drainMessages();
  }

  #startClosing(): void {
    this.state = 'closing';
    this.owner = undefined;
    if (!this.isReportedDisconnected) this.#sendDisconnect();
    this.#scheduleDisconnectRetry(0, 0);
  }

  /**
   * Any response can be lost, and old firmware sends none when it discards a queued attempt. A proxy always responds to a
   * disconnect request for an unknown address, with the link state and the slot counts, so the request is repeated.
   */
  #scheduleDisconnectRetry(retryIndex: number, elapsedMs: number): void {
    const delayMs = getBackoffDelay(retryIndex, MIN_DISCONNECT_RETRY_DELAY_MS, MAX_DISCONNECT_RETRY_DELAY_MS);
    this.#cancelTimer();
    this.#cancelTimer = startTimer(delayMs, () => {
      if (elapsedMs >= RELEASE_TIMEOUT_MS) return this.#markFree();
      this.#sendDisconnect();
      this.#scheduleDisconnectRetry(retryIndex + 1, elapsedMs + delayMs);
    });
  }

  #sendDisconnect(): void {
    this.#api.sendDeviceRequest(this.address, REQUEST_TYPE.disconnect);
  }

  /** Messages carry no request id, so all messages about this link must have arrived before the address is reused. */
  async #drainMessages(): Promise<void> {
    this.state = 'draining';
    this.#cancelTimer();
    await this.#api.ping();
    if (this.state !== 'draining') return;
    if (this.#hasAttemptFailed) this.#cancelTimer = startTimer(DUPLICATE_REPORT_WINDOW_MS, () => this.#markFree());
    else this.#markFree();
  }

  #markFree(): void {
    if (this.state === 'free') return;
    this.state = 'free';
    this.owner = undefined;
    this.#cancelTimer();
    this.#onFree();
    this.#release.resolve();
  }
}
