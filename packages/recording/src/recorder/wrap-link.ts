import type { Link, RemoteCharacteristic, RemoteService } from 'blueproxy';
import { delegateOptionalMembers } from 'blueproxy/transport';
import type { RecordedCharacteristic, RecordedService } from '../format/recording.ts';
import type { DeviceJournal } from './device-journal.ts';
import { wrapAttribute, wrapCharacteristicOperations } from './wrap-attributes.ts';

/**
 * Wraps a link so that its discovery results and operations are recorded.
 * @param onDisconnect - Called when the core calls `disconnect`.
 */
export function wrapLink(link: Link, journal: DeviceJournal, onDisconnect: () => void): Link {
  const wrapperCache = new WeakMap<object, unknown>();

  /** The core compares a link's services and attributes by identity, so each gets exactly one wrapper. */
  function getWrappers<T extends object, Entry>(
    discovered: T[],
    entries: Entry[],
    wrap: (inner: T, entry: Entry) => T,
  ): T[] {
    journal.updateMtu(link.mtu);
    return discovered.map((inner, index) => {
      if (!wrapperCache.has(inner)) wrapperCache.set(inner, wrap(inner, entries[index]!));
      return wrapperCache.get(inner) as T;
    });
  }

  function wrapCharacteristic(inner: RemoteCharacteristic, entry: RecordedCharacteristic): RemoteCharacteristic {
    return Object.assign(wrapCharacteristicOperations(inner, entry.handle, journal), {
      async descriptors() {
        const discovered = await inner.descriptors();
        const entries = journal.mergeDescriptors(entry, discovered);
        return getWrappers(discovered, entries, (descriptor, { handle }) => wrapAttribute(descriptor, handle, journal));
      },
    });
  }

  function wrapService(inner: RemoteService, entry: RecordedService): RemoteService {
    const serviceWrapper: RemoteService = {
      uuid: inner.uuid,
      async characteristics() {
        const discovered = await inner.characteristics();
        return getWrappers(discovered, journal.mergeCharacteristics(entry, discovered), wrapCharacteristic);
      },
    };
    // `recall` is not delegated. Without it the core discovers each service, which gives the recording its table.
    return delegateOptionalMembers<Omit<RemoteService, 'recall'>>(serviceWrapper, inner, {
      checkAccess: true,
      async includedServices() {
        const discovered = await inner.includedServices!();
        return getWrappers(discovered, journal.mergeServices(discovered, entry), wrapService);
      },
    });
  }

  const linkWrapper: Link = {
    // Always defined, because the inner link may get its `mtu` member after it has connected.
    get mtu() {
      journal.updateMtu(link.mtu);
      return link.mtu;
    },
    async services(uuid) {
      const discovered = await link.services(uuid);
      return getWrappers(discovered, journal.mergeServices(discovered), wrapService);
    },
    disconnect() {
      onDisconnect();
      return link.disconnect();
    },
  };
  journal.updateMtu(link.mtu);
  return delegateOptionalMembers<Omit<Link, 'mtu'>>(linkWrapper, link, {
    watchServices: true,
    readRssi: true,
    setPriority: true,
    pair: true,
    hasSystemDialog: true,
    pairsByItself: true,
    maxUnflushedWrites: true,
    flush: true,
  });
}
