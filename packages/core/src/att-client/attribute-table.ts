import { type Characteristic, getServiceKey } from '../definitions/characteristic.ts';
import { shortUuid } from '../protocol/uuid.ts';
import type { RemoteAttribute, RemoteCharacteristic, RemoteService } from '../transport/link.ts';
import { BleError } from '../util/errors.ts';
import { type JobState, createServicesChangedError, getLatestJobSerial } from './job-state.ts';
import type { ServiceInfo } from './service-info.ts';
import type { Target } from './target.ts';
import type { RequestDescription, RequestSender } from './types.ts';

/** The maximum number of UUIDs that a "not found" message lists. */
const MAX_LISTED_UUID_COUNT = 16;
/** The cache key of the list of all primary services. */
const ALL_SERVICES_KEY = '';

/** A service, a characteristic or a descriptor. */
interface HasUuid {
  readonly uuid: string;
}

/** Selects an attribute by UUID and, among duplicates of that UUID, by index in handle order. */
type AttributeQuery = Pick<Characteristic, 'uuid' | 'index'>;

/** The result of one discovery request. */
interface DiscoveredList {
  readonly entries: HasUuid[];
  /** Jobs with a serial number up to this one existed when the result arrived. */
  readonly maxJobSerial: number;
}

/**
 * Discovers and caches the services, characteristics and descriptors of one connection.
 *
 * Invariants:
 * - Discovery is lazy: a call discovers only the lists on the path to its attribute.
 * - A hit is cached until Service Changed. A miss is cached only for the jobs that existed when the list arrived,
 *   because some devices add attributes after a login without sending Service Changed.
 * - A discovery that overlaps Service Changed is discarded and restarted.
 */
export class AttributeTable {
  readonly #sender: RequestSender;
  /**
   * Discovery results by path: '' for all services, `service` for those with one UUID, `service#0` for a service's
   * characteristics, `service#0>` for its included services, and `service#0/characteristic#0` for descriptors.
   */
  readonly #lists = new Map<string, DiscoveredList>();
  /** By `Target.key`. */
  readonly #resolvedAttributes = new Map<string, RemoteAttribute>();
  /** True if `clear` has been called since the current discovery began. The queue allows only one at a time. */
  #isDiscoveryStale = false;

  constructor(sender: RequestSender) {
    this.#sender = sender;
  }

  /** Discards all results, after Service Changed. */
  clear(): void {
    this.#isDiscoveryStale = true;
    this.#lists.clear();
    this.#resolvedAttributes.clear();
  }

  /** Returns the attribute if `resolveAttribute` has found it since the last Service Changed. Sends no request. */
  getCachedAttribute(target: Target): RemoteCharacteristic | undefined {
    return this.#resolvedAttributes.get(target.key) as RemoteCharacteristic | undefined;
  }

  /**
   * Returns the transport's object for `target`, discovering it if necessary. For a descriptor, the result has only the
   * members of `RemoteAttribute`.
   *
   * @throws BleError `service-not-found`, `characteristic-not-found` or `descriptor-not-found`.
   */
  async resolveAttribute(target: Target, job: JobState): Promise<RemoteCharacteristic> {
    while (!this.#resolvedAttributes.has(target.key)) {
      await this.#restartOnServicesChanged(() => this.#discoverTarget(target, job));
    }
    return this.getCachedAttribute(target)!;
  }

  /** Implements `Gatt.has`. */
  hasCharacteristic(definition: Characteristic, job: JobState): Promise<boolean> {
    return this.#restartOnServicesChanged(async () => {
      const service = await this.#findService(definition, job);
      const characteristics = await this.#listCharacteristics(service, definition, job);
      return findByUuid(characteristics ?? [], definition.uuid, definition.index) !== undefined;
    });
  }

  /** Implements `Gatt.discover`. */
  discoverAll(job: JobState): Promise<ServiceInfo[]> {
    return this.#restartOnServicesChanged(async () => this.#describeServices(await this.#listServices(job), job));
  }

  /** Discovers `target`, and stores it in `#resolvedAttributes` unless the services have changed meanwhile. */
  async #discoverTarget(target: Target, job: JobState): Promise<void> {
    const { definition, key } = target;
    const service = await this.#findService(definition, job);
    const fromTransportCache = service?.recall && (await this.#queryTransportCache(service, target, job));
    if (fromTransportCache) {
      if (!this.#isDiscoveryStale) this.#resolvedAttributes.set(key, fromTransportCache);
      return;
    }

    const characteristics = await this.#listCharacteristics(service, definition, job);
    if (!characteristics) {
      // The other services are discovered only to list them in the error message.
      const { includedIn } = definition;
      const servicesPromise = includedIn ? this.#listIncludedServices(includedIn, job) : this.#listServices(job);
      const otherServices = await servicesPromise.catch(() => undefined);
      throw createNotFoundError('service', definition.service, definition.serviceIndex, otherServices);
    }

    const characteristic = findByUuid(characteristics, definition.uuid, definition.index);
    if (!characteristic) {
      // If the platform hides this characteristic, `checkAccess` rejects with the more accurate `permission-denied`.
      const checkAccess = async (): Promise<void> => service?.checkAccess?.(definition.uuid);
      await this.#sendRequest(job, { operation: 'discover', target }, checkAccess);
      throw createNotFoundError('characteristic', definition.uuid, definition.index, characteristics);
    }

    let attribute: RemoteAttribute | undefined = characteristic;
    if (target.isDescriptor) {
      const path = `${getServiceKey(definition)}/${getPathSegment(characteristics, characteristic)}`;
      const descriptors = await this.#getList(path, job, () => characteristic.descriptors(), target);
      attribute = findByUuid(descriptors, target.uuid);
      if (!attribute) throw createNotFoundError('descriptor', target.uuid, 0, descriptors);
    }
    if (!this.#isDiscoveryStale) this.#resolvedAttributes.set(key, attribute);
  }

  /** @param parentPath - For included services, the path of the service that includes them. */
  async #describeServices(services: RemoteService[], job: JobState, parentPath = ''): Promise<ServiceInfo[]> {
    const serviceInfos: ServiceInfo[] = [];
    for (const service of services) {
      const servicePath = parentPath + getPathSegment(services, service);
      const info: ServiceInfo = { uuid: service.uuid, characteristics: [] };
      const getListIfAccessible = <T extends HasUuid>(path: string, discover: () => Promise<T[]>): Promise<T[]> =>
        this.#getList(path, job, discover).catch((error: BleError) => {
          if (error.code !== 'unsupported' && error.code !== 'permission-denied') throw error;
          info.incomplete = true;
          return [];
        });
      const characteristics = await getListIfAccessible(servicePath, () => service.characteristics());
      for (const characteristic of characteristics) {
        const path = `${servicePath}/${getPathSegment(characteristics, characteristic)}`;
        const descriptors = await getListIfAccessible(path, () => characteristic.descriptors());
        info.characteristics.push({
          uuid: characteristic.uuid,
          properties: [...characteristic.properties],
          descriptors: descriptors.map((descriptor) => descriptor.uuid),
        });
      }
      // The recursion is limited to one level, because services may include each other.
      if (!parentPath && service.includedServices) {
        const path = `${servicePath}>`;
        const includedServices = await getListIfAccessible(path, () => service.includedServices!());
        if (includedServices.length > 0) info.includes = await this.#describeServices(includedServices, job, path);
      }
      serviceInfos.push(info);
    }
    return serviceInfos;
  }

  async #findService(definition: Characteristic, job: JobState): Promise<RemoteService | undefined> {
    const { includedIn, service: uuid, serviceIndex: index } = definition;
    const query = { uuid, index };
    const services = includedIn
      ? await this.#listIncludedServices(includedIn, job, query)
      : await this.#listServices(job, query);
    return findByUuid(services, uuid, index);
  }

  /** Returns all primary services or, given `query`, a list that has at least those with the queried UUID. */
  async #listServices(job: JobState, query?: AttributeQuery): Promise<RemoteService[]> {
    const allServices = this.#lists.get(ALL_SERVICES_KEY)?.entries as RemoteService[] | undefined;
    if (query && allServices && findByUuid(allServices, query.uuid, query.index)) return allServices;
    // A service that the full list lacks is still requested by UUID. It may be new, or a browser may be hiding it, in
    // which case the browser's error gives the reason.
    const discover = (): Promise<RemoteService[]> => this.#sender.link.services(query?.uuid);
    const services = await this.#getList(query?.uuid ?? ALL_SERVICES_KEY, job, discover, query);
    // If the service exists after all, the full list is stale.
    if (query && findByUuid(services, query.uuid, query.index)) this.#lists.delete(ALL_SERVICES_KEY);
    return services;
  }

  async #listIncludedServices(primaryUuid: string, job: JobState, query?: AttributeQuery): Promise<RemoteService[]> {
    const services = await this.#listServices(job, { uuid: primaryUuid });
    const primaryService = findByUuid(services, primaryUuid);
    if (!primaryService) return [];
    if (!primaryService.includedServices) {
      throw new BleError('unsupported', 'This platform cannot access included services');
    }
    return this.#getList(`${primaryUuid}#0>`, job, () => primaryService.includedServices!(), query);
  }

  /** Returns undefined if `service` is undefined. */
  #listCharacteristics(
    service: RemoteService | undefined,
    definition: Characteristic,
    job: JobState,
  ): Promise<RemoteCharacteristic[]> | undefined {
    return service && this.#getList(getServiceKey(definition), job, () => service.characteristics(), definition);
  }

  /**
   * Looks the characteristic up in the transport's cache from earlier links, unless its service is discovered already.
   */
  async #queryTransportCache(
    service: RemoteService,
    target: Target,
    job: JobState,
  ): Promise<RemoteCharacteristic | undefined> {
    const { definition, isDescriptor } = target;
    if (isDescriptor || this.#lists.has(getServiceKey(definition))) return undefined;
    return this.#sendRequest(job, { operation: 'discover', target }, () =>
      service.recall!(definition.uuid, definition.index ?? 0),
    );
  }

  /** Returns the list for `path`. Calls `discover` if none is cached, or if it predates `job` and lacks `query`. */
  async #getList<T extends HasUuid>(
    path: string,
    job: JobState,
    discover: () => Promise<T[]>,
    query?: AttributeQuery,
  ): Promise<T[]> {
    let list = this.#lists.get(path);
    if (!list || (query && isStaleMiss(list, job, query))) {
      const request = { operation: 'discover', failureKey: path || 'services' };
      const entries = await this.#sendRequest(job, request, discover);
      list = { entries, maxJobSerial: getLatestJobSerial() };
      if (!this.#isDiscoveryStale) this.#lists.set(path, list);
    }
    return list.entries as T[];
  }

  /** Sends a discovery request, unless the objects that `send` uses predate Service Changed. */
  async #sendRequest<T>(job: JobState, request: RequestDescription, send: () => Promise<T>): Promise<T> {
    if (this.#isDiscoveryStale) throw createServicesChangedError('discovery');
    return this.#sender.sendRequest(job, request, send);
  }

  /** Repeats `operation` until it runs with no Service Changed in between, which would make its outcome obsolete. */
  async #restartOnServicesChanged<T>(operation: () => Promise<T>): Promise<T> {
    while (true) {
      this.#isDiscoveryStale = false;
      try {
        const result = await operation();
        if (!this.#isDiscoveryStale) return result;
      } catch (error) {
        if (!this.#isDiscoveryStale) throw error;
      }
    }
  }
}

function findByUuid<T extends HasUuid>(entries: T[], uuid: string, index = 0): T | undefined {
  return entries.filter((entry) => entry.uuid === uuid)[index];
}

/** Returns whether `list` lacks the queried attribute, and was discovered before `job` was created. */
function isStaleMiss(list: DiscoveredList, job: JobState, query: AttributeQuery): boolean {
  return job.serial > list.maxJobSerial && !findByUuid(list.entries, query.uuid, query.index);
}

/** Returns `uuid#index`, where the index distinguishes `entry` from other entries with the same UUID. */
function getPathSegment(entries: HasUuid[], entry: HasUuid): string {
  const index = entries.filter(({ uuid }) => uuid === entry.uuid).indexOf(entry);
  return `${entry.uuid}#${index}`;
}

/** @param available - The attributes of this kind that the device does have, if they are known. */
function createNotFoundError(
  kind: 'service' | 'characteristic' | 'descriptor',
  uuid: string,
  index = 0,
  available?: HasUuid[],
): BleError {
  let message = `No ${kind} ${shortUuid(uuid)}`;
  if (index) message += ` at index ${index}`;
  if (available) {
    const listedUuids = available.slice(0, MAX_LISTED_UUID_COUNT).map((attribute) => shortUuid(attribute.uuid));
    message += `; found ${listedUuids.join(', ') || 'none'}`;
    if (available.length > MAX_LISTED_UUID_COUNT) message += ', ...';
  }
  return new BleError(`${kind}-not-found`, message, { uuid });
}
