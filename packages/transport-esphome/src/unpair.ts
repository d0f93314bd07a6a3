import { abortedBy, onAbort } from 'blueproxy/transport';
import { BleError } from 'blueproxy';
import type { Session } from './session.ts';
import { FEATURE, FIELD, MESSAGE, REQUEST_TYPE } from './wire/messages.ts';
import type { Fields } from './wire/protobuf.ts';

/** Removes the proxy's bond with the device at `address`. It needs no link. */
export async function unpair(session: Session, address: number, signal: AbortSignal): Promise<void> {
  const { api, config, messageListeners } = session;
  if (!session.hasFeature(FEATURE.pairing)) {
    throw new BleError('unsupported', `Pairing is not supported by ${config.label}`);
  }
  const { promise, resolve, reject } = Promise.withResolvers<Fields>();
  const onMessage = (id: number, fields: Fields): void => {
    // Old firmware responds with a `pairResponse`.
    const isResponse = id === MESSAGE.unpairResponse || id === MESSAGE.pairResponse;
    if (isResponse && fields.getNumber(FIELD.address) === address) resolve(fields);
  };
  const cleanups = [
    onAbort(signal, () => reject(abortedBy(signal))),
    onAbort(api.signal, () => reject(new BleError('adapter-unavailable', api.signal.reason.message))),
    () => messageListeners.delete(onMessage),
  ];
  messageListeners.add(onMessage);
  api.sendDeviceRequest(address, REQUEST_TYPE.unpair);
  const response = await promise.finally(() => cleanups.forEach((cleanup) => cleanup()));
  if (response.getBoolean(FIELD.pairResponse.isSuccess)) return;
  const errorCode = response.getInt32(FIELD.pairResponse.error);
  throw new BleError('refused', `The bond was not removed by ${config.label} (error ${errorCode})`);
}
