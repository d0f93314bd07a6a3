import { fromBase64 } from '@exodus/bytes/base64.js';
import { type Bytes, uuid } from 'blueproxy';
import { CONFIGURATION_DESCRIPTOR, getBackoffDelay, ignore, onAbort, pause, untilAborted } from 'blueproxy/transport';
import { createLinkLossError, returnEmptyIfMethodMissing } from '../shared/errors.ts';
import type { LinkContext } from '../shared/types.ts';
import { mapRequestError } from './errors.ts';
import type { PlxCharacteristic, PlxDescriptor, PlxError, PlxService } from './library.ts';

/** Android reports a rejected subscription after the response to the next request, usually within this time. */
const ERROR_REPORT_DELAY_MS = 200;
/** The delays after each read of a descriptor that returns zero. They total one second, to allow for a busy phone. */
const CCCD_RETRY_DELAYS_MS = [50, 150, 300, 500];
const MIN_POLL_INTERVAL_MS = 5;
const MAX_POLL_INTERVAL_MS = 100;
/** About 2 s. If the device is still notifying after that, its notifications are ignored. */
const MAX_STOP_POLL_COUNT = 24;

/**
 * One subscription. The library does not confirm that a subscription has started or stopped, so this class verifies it:
 * by polling `isNotifying` on iOS, and by reading the configuration descriptor (CCCD) on Android.
 */
export class Monitor {
  /** Aborted by `stop`, by the end of the link, or with the library's error. */
  readonly #controller = new AbortController();
  #cccd?: PlxDescriptor;
  #isConfirmed = false;
  #hasReceivedValue = false;
  readonly #native: PlxCharacteristic;
  readonly #service: PlxService;
  readonly #context: LinkContext;

  constructor(native: PlxCharacteristic, service: PlxService, context: LinkContext) {
    this.#native = native;
    this.#service = service;
    this.#context = context;
  }

  /** Subscribes, and resolves when the device has accepted the subscription. */
  async start(onValue: (bytes: Bytes) => void, shouldIndicate = false): Promise<void> {
    const { signal } = this.#controller;
    const subscription = this.#native.monitor(
      (error, characteristic) => {
        if (signal.aborted) return;
        if (error) return this.#handleError(error);
        this.#hasReceivedValue = true;
        onValue(fromBase64(characteristic?.value ?? ''));
      },
      undefined,
      shouldIndicate ? 'indication' : undefined,
    );
    const linkSignal = this.#context.signal;
    const removeLinkListener = onAbort(linkSignal, () => this.#controller.abort(linkSignal.reason));
    onAbort(signal, () => {
      removeLinkListener();
      subscription.remove();
    });
    try {
      await untilAborted(this.#confirmSubscription(), signal);
      if (signal.aborted) throw signal.reason;
      this.#isConfirmed = true;
    } catch (error) {
      this.#controller.abort(error);
      throw error;
    }
  }

  /** Unsubscribes and waits for the device, because the next subscription would otherwise be confirmed by stale state. */
  async stop(): Promise<void> {
    if (this.#controller.signal.aborted) return;
    this.#controller.abort();
    if (!this.#cccd) return;
    if (!this.#canPoll) await this.#cccd.read().catch(ignore);
    else await pollUntil(async () => !(await this.#isNotifying()), this.#context.signal, MAX_STOP_POLL_COUNT);
  }

  /** On Android, `isNotifying` is false for indications, so it cannot be used there. */
  get #canPoll(): boolean {
    return !this.#context.isAndroid && typeof this.#native.isNotifying === 'boolean';
  }

  async #confirmSubscription(): Promise<void> {
    const { signal } = this.#controller;
    const descriptors = await this.#native.descriptors().catch(returnEmptyIfMethodMissing);
    this.#cccd = descriptors.find((descriptor) => uuid(descriptor.uuid) === CONFIGURATION_DESCRIPTOR);
    if (this.#canPoll)
      return pollUntil(async () => this.#hasReceivedValue || (await this.#isNotifying()), signal, Infinity);
    if (!this.#cccd) return;
    // Zero means either a rejection that has not been reported yet, or a device whose CCCD always reads as zero. Only
    // waiting for the report distinguishes the two.
    for (const delayMs of CCCD_RETRY_DELAYS_MS) {
      const isEnabled = await this.#isCccdEnabled(this.#cccd);
      if (isEnabled || this.#hasReceivedValue) return;
      if (isEnabled === undefined) return pause(ERROR_REPORT_DELAY_MS, signal);
      await pause(delayMs, signal);
    }
  }

  /** Reads whether notifications or indications are enabled. Returns `undefined` if the read fails on an open link. */
  async #isCccdEnabled(cccd: PlxDescriptor): Promise<boolean | undefined> {
    try {
      // This read is queued behind the library's CCCD write, so its response implies that the write has completed.
      const { value } = await cccd.read();
      return !!fromBase64(value ?? '')[0];
    } catch (error) {
      if (mapRequestError(error, this.#context.isAndroid).code === 'disconnected') throw error;
      return undefined;
    }
  }

  async #isNotifying(): Promise<boolean> {
    const characteristics = await this.#service.characteristics();
    return characteristics.some(({ id, isNotifying }) => id === this.#native.id && isNotifying);
  }

  #handleError(cause: PlxError): void {
    this.#controller.abort(cause);
    if (!this.#isConfirmed) return;
    // No more values will arrive. Link loss is the only way to report that to the core and make it resubscribe.
    const error = mapRequestError(cause, this.#context.isAndroid);
    this.#context.reportLinkLoss(
      error.code === 'disconnected' ? error : createLinkLossError(`a subscription ended: ${error.message}`, cause),
    );
  }
}

/** Polls with exponential backoff until `isDone` returns true or has been called `maxPollCount` times. */
async function pollUntil(isDone: () => Promise<boolean>, signal: AbortSignal, maxPollCount: number): Promise<void> {
  for (let pollCount = 0; pollCount < maxPollCount; pollCount++) {
    if (await isDone()) return;
    await pause(getBackoffDelay(pollCount, MIN_POLL_INTERVAL_MS, MAX_POLL_INTERVAL_MS), signal);
  }
}
