// Runs in the browser, and defines the globals that the tests' page scripts use.
import { type BleError, CentralManagerProxy } from 'blueproxy';
import { conformanceCases, conformanceProfile } from 'blueproxy/conformance';
import { LockProxy } from 'blueproxy/devices';
import { WebBluetoothTransport } from 'blueproxy/webbluetooth';
import { sensor, unlisted } from './sensor.ts';

const createTransport = (): WebBluetoothTransport =>
  new WebBluetoothTransport({ profiles: [sensor, conformanceProfile, LockProxy.profile] });

Object.assign(globalThis, {
  LockProxy,
  conformanceCases,
  createTransport,
  sensor,
  unlisted,
  central: new CentralManagerProxy(createTransport()),
  received: [],
  /** Returns the code and message of a rejection, because an error object cannot be serialized out of the page. */
  captureError: (call: Promise<unknown>) =>
    call.then(
      () => 'it succeeded',
      ({ code, message }: BleError) => ({ code, message }),
    ),
});
