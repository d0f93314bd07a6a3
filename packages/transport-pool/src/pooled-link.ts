// Wraps an adapter's link, so that its errors name the adapter and the pool can observe its use.
//
// Invariants:
// - A wrapper has an optional member only if the wrapped object has it, because absence means "unsupported".
// - Each service, characteristic and descriptor has one wrapper, however often it is listed, so identity is preserved.
import { delegateOptionalMembers } from 'blueproxy/transport';
import type { BleError, Link, RemoteAttribute, RemoteCharacteristic, RemoteService } from 'blueproxy';
import type { Adapter } from './adapter.ts';

export interface LinkObserver {
  onRequest(): void;
  /**
   * A request has succeeded, or received an ATT error response.
   * @param isFromDevice - False if the adapter may have responded by itself, as it does to a discovery from its cache.
   */
  onResponse(isFromDevice: boolean): void;
  /** A call of `disconnect` has settled. */
  onDisconnected(): void;
  onPaired(): void;
}

export function createPooledLink(link: Link, adapter: Adapter, observer: LinkObserver): Link {
  const wrappers = new WeakMap<object, unknown>();

  function throwAnnotatedError(error: unknown): never {
    if ((error as BleError | undefined)?.attCode !== undefined) observer.onResponse(true);
    throw adapter.annotateError(error, 'refused');
  }

  function createRequestObserver(isAnsweredByDevice: boolean): <T>(request: Promise<T>) => Promise<T> {
    const handleResponse = <T>(result: T): T => {
      observer.onResponse(isAnsweredByDevice);
      return result;
    };
    return (request) => {
      observer.onRequest();
      return request.then(handleResponse, throwAnnotatedError);
    };
  }

  const observeDeviceRequest = createRequestObserver(true);
  const observeRequest = createRequestObserver(false);

  function getWrapper<T extends object>(target: T, wrap: (target: T) => T): T {
    if (!wrappers.has(target)) wrappers.set(target, wrap(target));
    return wrappers.get(target) as T;
  }

  async function wrapList<T extends object>(list: Promise<T[]>, wrap: (target: T) => T): Promise<T[]> {
    const targets = await observeRequest(list);
    return targets.map((target) => getWrapper(target, wrap));
  }

  function wrapAttribute(attribute: RemoteAttribute): RemoteAttribute {
    return {
      uuid: attribute.uuid,
      read: (...args) => observeDeviceRequest(attribute.read(...args)),
      write: (...args) => observeDeviceRequest(attribute.write(...args)),
    };
  }

  function wrapCharacteristic(characteristic: RemoteCharacteristic): RemoteCharacteristic {
    return {
      ...wrapAttribute(characteristic),
      properties: characteristic.properties,
      writeWithoutResponse: (...args) => observeRequest(characteristic.writeWithoutResponse(...args)),
      subscribe: (...args) => observeDeviceRequest(characteristic.subscribe(...args)),
      unsubscribe: () => observeRequest(characteristic.unsubscribe()),
      descriptors: () => wrapList(characteristic.descriptors(), wrapAttribute),
    };
  }

  function wrapService(service: RemoteService): RemoteService {
    const characteristics = () => wrapList(service.characteristics(), wrapCharacteristic);
    return delegateOptionalMembers<RemoteService>({ uuid: service.uuid, characteristics }, service, {
      includedServices: () => wrapList(service.includedServices!(), wrapService),
      recall: (...args) =>
        observeRequest(service.recall!(...args)).then((cached) => cached && getWrapper(cached, wrapCharacteristic)),
      checkAccess: (uuid) => observeRequest(service.checkAccess!(uuid)),
    });
  }

  const pooledLink: Link = {
    services: (uuid) => wrapList(link.services(uuid), wrapService),
    disconnect: () => link.disconnect().catch(throwAnnotatedError).finally(observer.onDisconnected),
  };
  return delegateOptionalMembers(pooledLink, link, {
    mtu: true,
    hasSystemDialog: true,
    pairsByItself: true,
    maxUnflushedWrites: true,
    flush: () => observeRequest(link.flush!()),
    watchServices: () => observeRequest(link.watchServices!()),
    readRssi: () => observeRequest(link.readRssi!()),
    setPriority: (priority) => observeRequest(link.setPriority!(priority)),
    pair: (agent, signal) => observeRequest(link.pair!(agent, signal)).then(observer.onPaired),
  });
}
