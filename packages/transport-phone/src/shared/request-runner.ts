import type { RemoteAttribute, RemoteService } from 'blueproxy';
import { ATT, CONFIGURATION_DESCRIPTOR, type LinkGuard, ignore, pause, shortUuid } from 'blueproxy/transport';
import { createLinkLossError, createMissingMethodError, isMissingMethodError } from './errors.ts';
import type { Connection } from './types.ts';

/** Replaces a round trip if the device has no descriptor to read. It covers a few connection intervals. */
const ROUND_TRIP_ESTIMATE_MS = 100;
const USER_DESCRIPTION_UUID = '2901';

/** Finds a descriptor that every device allows to be read without side effects, preferring a configuration descriptor. */
async function findProbeDescriptor(services: readonly RemoteService[]): Promise<RemoteAttribute | undefined> {
  let userDescription: RemoteAttribute | undefined;
  for (const service of services) {
    for (const characteristic of await service.characteristics()) {
      for (const descriptor of await characteristic.descriptors()) {
        if (descriptor.uuid === CONFIGURATION_DESCRIPTOR) return descriptor;
        if (shortUuid(descriptor.uuid) === USER_DESCRIPTION_UUID) userDescription ??= descriptor;
      }
    }
  }
  return userDescription;
}

/** Runs the library calls of one link. */
export class RequestRunner {
  /** The library's unwrapped services, in which the descriptor for round trips is found. */
  nativeServices: readonly RemoteService[] = [];
  #probeDescriptor?: Promise<RemoteAttribute | undefined>;
  readonly #connection: Connection;
  readonly #guard: LinkGuard;

  constructor(connection: Connection, guard: LinkGuard) {
    this.#connection = connection;
    this.#guard = guard;
  }

  /** Runs a library call and converts its error. Unlike that call, it always settles when the link ends. */
  run<T>(request: () => Promise<T>): Promise<T> {
    return this.#guard.run(async () => {
      try {
        return await request();
      } catch (cause) {
        const error = isMissingMethodError(cause) ? createMissingMethodError(cause) : this.#connection.mapError(cause);
        if (error.code === 'disconnected') this.#guard.lose(error);
        // The library keeps the old handles until the link ends.
        if (error.attCode === ATT.databaseOutOfSync)
          this.#guard.lose(createLinkLossError("the device's attribute table has changed", error));
        throw error;
      }
    });
  }

  /** Reads a descriptor, and resolves when the device responds, even with an error, or when the link ends. */
  async waitForRoundTrip(): Promise<void> {
    this.#probeDescriptor ??= findProbeDescriptor(this.nativeServices).catch(() => undefined);
    const descriptor = await this.#probeDescriptor;
    if (descriptor) return this.run(() => descriptor.read()).then(ignore, ignore);
    // Reading the RSSI does not involve the device, but it waits behind the writes in the library's queue.
    await this.#connection.readRssi().catch(ignore);
    await pause(ROUND_TRIP_ESTIMATE_MS, this.#guard.signal).catch(ignore);
  }
}
