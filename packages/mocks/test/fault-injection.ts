// Injects faults into a conforming transport.

/** Wraps `original`, replacing the members that `createOverrides(original)` returns. Other members are delegated. */
export function overrideMembers(original, createOverrides) {
  const overrides = createOverrides?.(original) ?? {};
  return new Proxy(
    {},
    {
      get(_, name) {
        if (name in overrides) return overrides[name];
        return typeof original[name] === 'function' ? original[name].bind(original) : original[name];
      },
    },
  );
}

/**
 * Wraps `transport` and every object that it returns. `fault.transport`, `.link`, `.events`, `.service`,
 * `.characteristic` and `.descriptor` are `createOverrides` functions for objects of that kind. `fault.advertisement` is
 * merged into every advertisement.
 */
export function injectFault(transport, fault) {
  const wrapAll = (listPromise, wrap) => listPromise.then((list) => list.map(wrap));
  const wrapDescriptor = (descriptor) => overrideMembers(descriptor, fault.descriptor);
  const wrapCharacteristic = (characteristic) => {
    const descriptors = () => wrapAll(characteristic.descriptors(), wrapDescriptor);
    return overrideMembers({ ...characteristic, descriptors }, fault.characteristic);
  };
  const wrapService = (service) => {
    const characteristics = () => wrapAll(service.characteristics(), wrapCharacteristic);
    return overrideMembers({ ...service, characteristics }, fault.service);
  };
  const wrapLink = (link) => {
    const services = (uuid) => wrapAll(link.services(uuid), wrapService);
    const wrappedLink = overrideMembers(link, () => ({ services }));
    return overrideMembers(wrappedLink, fault.link);
  };
  const connect = async (id, events, ...args) =>
    wrapLink(await transport.connect(id, overrideMembers(events, fault.events), ...args));
  const scan = (onReport, signal) =>
    transport.scan(
      (report) => onReport({ ...report, advertisement: { ...report.advertisement, ...fault.advertisement } }),
      signal,
    );
  const wrappedTransport = overrideMembers(transport, () => ({ connect, scan }));
  return overrideMembers(wrappedTransport, fault.transport);
}

/** Advances Jest's fake timers until a case settles. Returns its error message, or `'passed'`. */
export async function getCaseResult(casePromise) {
  let result;
  casePromise.then(
    () => {
      result = 'passed';
    },
    (error) => {
      result = error.message;
    },
  );
  while (!result) await jest.advanceTimersByTimeAsync(100);
  return result;
}
