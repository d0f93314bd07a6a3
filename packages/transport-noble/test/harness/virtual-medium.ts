import { VirtualController, type VirtualControllerOptions } from './virtual-controller.ts';
import { VirtualLink, type LinkTiming } from './virtual-link.ts';

const ADVERTISING_INTERVAL_MS = 10;

/** Lets its controllers discover and connect to each other. It never keeps the process alive. */
export class VirtualMedium {
  readonly adapters: VirtualController[] = [];
  readonly #linkTiming: LinkTiming;
  readonly #timer = setInterval(() => this.#runAdvertisingEvent(), ADVERTISING_INTERVAL_MS).unref();

  constructor({ interval = 0, packetsPerEvent = 4 }: Partial<LinkTiming> = {}) {
    this.#linkTiming = { interval, packetsPerEvent };
  }

  addAdapter(options: VirtualControllerOptions = {}): VirtualController {
    const serialNumber = (this.adapters.length + 1).toString(16).padStart(4, '0');
    const address = options.address ?? `02:00:00:00:${serialNumber.slice(0, 2)}:${serialNumber.slice(2)}`;
    const adapter = new VirtualController({ ...options, address });
    this.adapters.push(adapter);
    return adapter;
  }

  close(): void {
    clearInterval(this.#timer);
    for (const adapter of this.adapters) adapter.setPowered(false);
  }

  /** Every controller in range receives every advertiser, and completes a pending connection to it. */
  #runAdvertisingEvent(): void {
    const inRange = this.adapters.filter((adapter) => adapter.inRange);
    for (const advertiser of inRange) {
      for (const receiver of inRange) {
        if (receiver === advertiser || !advertiser.advertising) continue;
        receiver.receiveAdvertisement(advertiser);
        const { initiating } = receiver;
        if (advertiser.advertisingType !== 0 || !initiating?.peer.equals(advertiser.wireAddress)) continue;
        receiver.initiating = undefined;
        advertiser.advertising = false;
        new VirtualLink(receiver, advertiser, initiating.timing, this.#linkTiming);
      }
    }
  }
}
