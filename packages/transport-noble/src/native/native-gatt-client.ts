import { CONFIGURATION_DESCRIPTOR, ignore } from 'blueproxy/transport';
import type { BleError, RemoteAttribute, RemoteService } from 'blueproxy';
import type { NoblePeripheral, NobleService } from '../binding/noble-api.ts';
import { hasDuplicateUuid } from '../util/duplicate-uuids.ts';
import type { LinkContext } from './link-context.ts';
import { reuseExistingObjects } from './rediscovery.ts';
import { createNativeService } from './service.ts';

/** The GATT client of one link on noble's public API, for the macOS, Windows and D-Bus bindings. */
export class NativeGattClient {
  readonly #peripheral: NoblePeripheral;
  readonly #context: LinkContext;
  readonly #requestedUuids = new Set<string | undefined>();
  #services: RemoteService[] = [];
  #probeDescriptor?: RemoteAttribute;

  constructor(context: LinkContext, peripheral: NoblePeripheral) {
    this.#peripheral = peripheral;
    this.#context = context;
    peripheral.on('servicesDiscover', this.#handleServicesDiscover);
  }

  /**
   * Returns the primary services with `uuid`, or all of them. noble always discovers every service, so the discovery is
   * repeated only if no known service matches, or if the core requests the same `uuid` again.
   */
  async discoverServices(uuid?: string): Promise<RemoteService[]> {
    const context = this.#context;
    const isMatch = (service: RemoteService): boolean => !uuid || service.uuid === uuid;
    context.requests.throwIfEnded();
    if (!this.#services.some(isMatch) || this.#requestedUuids.has(uuid)) {
      const send = (): void => this.#peripheral.discoverServices([]);
      const discovered = await context.runDiscovery<NobleService>(this.#peripheral, 'servicesDiscover', send);
      const services = discovered.map((service) =>
        createNativeService(context, service, hasDuplicateUuid(service, discovered)),
      );
      this.#services = reuseExistingObjects(services, this.#services);
    }
    this.#requestedUuids.add(uuid);
    return this.#services.filter(isMatch);
  }

  /**
   * Reads a CCCD, which has no side effect. The response, even an error, follows every earlier write.
   * @returns False if no CCCD is known on this link.
   */
  async completeRoundTrip(): Promise<boolean> {
    if (!this.#probeDescriptor) {
      const descriptors = await this.#context.notifyingCharacteristic?.descriptors().catch(() => []);
      this.#probeDescriptor = descriptors?.find(({ uuid }) => uuid === CONFIGURATION_DESCRIPTOR);
    }
    await this.#probeDescriptor?.read().catch(ignore);
    return this.#probeDescriptor !== undefined;
  }

  /** Rejects every pending and future request with `error`. */
  end(error: BleError): void {
    this.#context.hasEnded = true;
    this.#context.requests.end(error);
    this.#peripheral.off('servicesDiscover', this.#handleServicesDiscover);
  }

  readonly #handleServicesDiscover = (services: unknown, error: unknown): boolean =>
    this.#context.requests.handleResponse(this.#peripheral, 'servicesDiscover', services, error);
}
