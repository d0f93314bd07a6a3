import { LinkGuard, ignore, onAbort, pause } from 'blueproxy/transport';
import { BleError, type Link, type LinkEvents, type RemoteCharacteristic, type RemoteService, uuid } from 'blueproxy';
import { type RequestRunner, wrapCharacteristic } from './characteristic.ts';
import { disconnectDevice, isLinux } from './connect.ts';
import { convertNotFoundToEmpty, toBleError } from './errors.ts';
import type { WebCharacteristic, WebDevice, WebService } from './web-api.ts';

const DISCONNECTED_EVENT = 'gattserverdisconnected';
/** A request that is interrupted by link loss fails for an "unknown" reason up to this long before the disconnect event. */
const LINK_LOSS_EVENT_TIMEOUT_MS = 500;
/**
 * On Apple's systems a browser accepts writes without response at any rate, and Core Bluetooth drops those that overflow
 * its queue or are still queued at a disconnect. A page cannot observe that queue, so a flush is a delay.
 */
const APPLE_MAX_UNFLUSHED_WRITE_COUNT = 8;
const APPLE_FLUSH_DELAY_MS = 80;

/** Creates the link to a device that has just connected. It disconnects when `closeSignal` aborts. */
export function createLink(device: WebDevice, events: LinkEvents, closeSignal: AbortSignal): Link {
  const guard = new LinkGuard(events);
  const linkSignal = guard.signal;
  // The browser returns the same object for an attribute throughout a link. Reusing its wrapper avoids duplicate listeners.
  const wrappers = new WeakMap<object, RemoteCharacteristic>();

  const handleLinkLoss = (): void => guard.lose();
  const disconnect = async (): Promise<void> => {
    if (linkSignal.aborted) return;
    guard.end();
    disconnectDevice(device);
  };
  device.addEventListener(DISCONNECTED_EVENT, handleLinkLoss);
  const removeCloseListener = onAbort(closeSignal, disconnect);
  onAbort(linkSignal, () => {
    device.removeEventListener(DISCONNECTED_EVENT, handleLinkLoss);
    removeCloseListener();
  });

  const runRequest: RequestRunner = async (operation) => {
    try {
      return await guard.run(operation);
    } catch (error) {
      if (/unknown/i.test(`${error}`)) await pause(LINK_LOSS_EVENT_TIMEOUT_MS, linkSignal);
      // Browsers fire no event for Service Changed. An attribute that no longer exists is the only evidence of it.
      if (/no longer exists/.test(`${error}`)) events.servicesChanged();
      throw toBleError(error, 'refused');
    }
  };

  /**
   * On Linux, Chromium identifies an attribute by its handle, so after Service Changed an object may address another
   * attribute until the link ends. A query by UUID reveals that, and the browser answers it without a request.
   */
  const createVerifyingRunner = (
    service: WebService,
    target: WebCharacteristic,
    all: WebCharacteristic[],
  ): RequestRunner => {
    const index = all.filter((candidate) => candidate.uuid === target.uuid).indexOf(target);
    const isCurrent = async (): Promise<boolean> =>
      (await device.gatt.getPrimaryServices(service.uuid))[0] === service &&
      (await service.getCharacteristics(target.uuid))[index] === target;
    return (operation) =>
      runRequest(async () => {
        if (await isCurrent().catch(ignore)) return operation();
        if (linkSignal.aborted) throw linkSignal.reason;
        guard.lose(
          new BleError('disconnected', "The link was closed, because the device's attribute table has changed"),
        );
        disconnectDevice(device);
        throw linkSignal.reason;
      });
  };

  const wrapService = (service: WebService, _: number, allServices: WebService[]): RemoteService => {
    const serviceUuid = uuid(service.uuid);
    const listCharacteristics = async (requestedUuid?: string): Promise<WebCharacteristic[]> => {
      // Chromium lists services in no particular order, so an index would pick one at random.
      if (allServices.some((candidate) => candidate !== service && candidate.uuid === service.uuid)) {
        throw new BleError('unsupported', 'A browser cannot distinguish services that have the same UUID', {
          uuid: serviceUuid,
        });
      }
      return runRequest(() => service.getCharacteristics(requestedUuid).catch(convertNotFoundToEmpty));
    };
    return {
      uuid: serviceUuid,
      characteristics: async () =>
        (await listCharacteristics()).map((webCharacteristic, _index, allCharacteristics) => {
          const runner = isLinux() ? createVerifyingRunner(service, webCharacteristic, allCharacteristics) : runRequest;
          if (!wrappers.has(webCharacteristic))
            wrappers.set(webCharacteristic, wrapCharacteristic(webCharacteristic, runner, linkSignal));
          return wrappers.get(webCharacteristic)!;
        }),
      // The full list omits blocklisted characteristics, but a query by UUID fails with the reason. An unclassified
      // failure, which has the code `refused`, means that the characteristic does not exist.
      checkAccess: (requestedUuid) => listCharacteristics(requestedUuid).then(ignore, throwUnlessRefused),
    };
  };

  const listPrimaryServices = (requestedUuid?: string): Promise<WebService[]> =>
    runRequest(() => device.gatt.getPrimaryServices(requestedUuid).catch(convertNotFoundToEmpty));

  return {
    async services(requestedUuid) {
      // Only a query by UUID reveals that the page may not use a service. Fall back to the full list for browsers that
      // compare UUIDs in their own format, or that report a missing service without a `NotFoundError`.
      const matches = requestedUuid && (await listPrimaryServices(requestedUuid).catch(throwUnlessRefused));
      const services = matches && matches.length > 0 ? matches : await listPrimaryServices();
      return services.filter((service) => !requestedUuid || uuid(service.uuid) === requestedUuid).map(wrapService);
    },
    ...(/Macintosh|iPhone|iPad/.test(globalThis.navigator?.userAgent) && {
      maxUnflushedWrites: APPLE_MAX_UNFLUSHED_WRITE_COUNT,
      flush: () => pause(APPLE_FLUSH_DELAY_MS, linkSignal),
    }),
    pairsByItself: true,
    hasSystemDialog: true,
    disconnect,
  };
}

function throwUnlessRefused(error: BleError): void {
  if (error.code !== 'refused') throw error;
}
