// blueproxy/transport: helpers for implementing a transport. The bundled transports import only this and `blueproxy`.
export { abortController, onAbort, untilAborted } from './util/abort.ts';
export {
  ATT,
  CONFIGURATION_DESCRIPTOR,
  DEFAULT_MTU,
  MAX_VALUE_LENGTH,
  attRefusal,
  checkLength,
  packetLimit,
  requiresPairing,
} from './protocol/att.ts';
export { abortedBy, ignore, invalid, messageOf, toBleError } from './util/errors.ts';
export { findNearestName, warnUnknownOptions } from './util/option-names.ts';
export { canonicalId } from './protocol/peripheral-id.ts';
export { checkCount, checkDuration, startTimer } from './util/timer.ts';
export { shortUuid } from './protocol/uuid.ts';
export { pause } from './util/waits.ts';
export { encodeAdvertisement, parseAdvertisement } from './protocol/advertising-data.ts';
export { getBackoffDelay } from './util/backoff.ts';
export { SlotWaiter } from './adapter/slot-waiter.ts';
export { TransportScheduler } from './adapter/transport-scheduler.ts';
export { delegateOptionalMembers } from './transport/delegate.ts';
export { EarlyValues } from './transport/early-values.ts';
export { LinkGuard } from './transport/link-guard.ts';
export { propertiesOf } from './protocol/properties.ts';
export { servicesOf } from './server/gatt-server.ts';
export { checkAdvertisement } from './server/peripheral-manager.ts';
