import { BleError, type CallOptions, type ReadProxy } from 'blueproxy';
import { MAX_TIMER_DELAY_MS } from '../arguments.ts';
import { shareTimeout, ignoreErrorCodes } from '../call-helpers.ts';
import { NumericCharacteristicProxy } from '../numeric-characteristic-proxy.ts';

/** The firmware notifies every 10 s, so this tolerates one lost notification. */
const NOTIFICATION_TIMEOUT_MS = 25_000;

/** A battery level whose `read` waits for the next notification if, as in the original firmware, it is not readable. */
export class BatteryProxy extends NumericCharacteristicProxy {
  override async read(options?: Parameters<ReadProxy<number>['read']>[0]): Promise<number> {
    const getRemainingOptions = shareTimeout(options);
    return (
      (await ignoreErrorCodes(['not-permitted'], super.read(options))) ??
      this.#waitForNotification(getRemainingOptions())
    );
  }

  async #waitForNotification({ timeout = NOTIFICATION_TIMEOUT_MS, ...options }: CallOptions): Promise<number> {
    let timer: ReturnType<typeof setTimeout> | undefined;
    const getRemainingOptions = shareTimeout({ timeout });
    const levels = await this.notifications({ ...options, timeout });
    try {
      const next = await new Promise<IteratorResult<number>>((resolve, reject) => {
        const expire = (): void =>
          reject(new BleError('timeout', `The light did not notify its battery level within ${timeout} ms`));
        timer = setTimeout(expire, Math.min(getRemainingOptions().timeout!, MAX_TIMER_DELAY_MS));
        levels.next().then(resolve, reject);
      });
      if (next.done)
        throw new BleError('disconnected', 'The light was disconnected before it notified its battery level');
      return next.value;
    } finally {
      clearTimeout(timer);
      // Not awaited, so that the result does not wait for the device's response.
      levels.unsubscribe().catch(() => {});
    }
  }
}
