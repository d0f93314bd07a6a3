// Runs the transport cases on the real JavaScript of the two React Native libraries, with fake native modules.
import { BleManagerTransport, BlePlxTransport } from 'blueproxy/react-native';
import { DeviceEventEmitter, NativeModules, Platform } from 'react-native';
import { ManagerAndroid } from '../../../test-support/hermes/fakes/manager-android.ts';
import { ManagerIos } from '../../../test-support/hermes/fakes/manager-ios.ts';
import { createManagerModule } from '../../../test-support/hermes/fakes/manager-module.ts';
import { PlxNative, createPlxModule } from '../../../test-support/hermes/fakes/plx.ts';
import { createSystemModules } from '../../../test-support/hermes/fakes/react-native.ts';
import { getTransportCases } from './transports/index.js';

let native;
Object.assign(
  NativeModules,
  createSystemModules(Platform.OS, () => native.phone),
);

// A library looks up its native module when it loads, so the fake must be registered first.
export function getPlxCases() {
  NativeModules.BlePlx = createPlxModule(() => native);
  const { BleManager } = require('react-native-ble-plx');
  const eventNames = ['ScanEvent', 'ReadEvent', 'StateChangeEvent', 'DisconnectionEvent'];
  const library = {
    name: 'plx',
    installFake(phone) {
      BleManager.sharedInstance = null;
      for (const event of eventNames) DeviceEventEmitter.removeAllListeners(event);
      const fake = new PlxNative(phone, (event, body) => fake === native && DeviceEventEmitter.emit(event, body));
      native = fake;
      return fake;
    },
    createTransport: (options) => new BlePlxTransport(new BleManager(), options),
    countListeners: () => eventNames.reduce((sum, event) => sum + DeviceEventEmitter.listenerCount(event), 0),
  };
  return getTransportCases(library, Platform.OS);
}

export function getManagerCases() {
  NativeModules.BleManager = createManagerModule(() => native);
  const BleManager = require('react-native-ble-manager').default;
  const library = {
    name: 'manager',
    installFake(phone) {
      native = phone.isAndroid ? new ManagerAndroid(phone) : new ManagerIos(phone);
      return native;
    },
    createTransport: (options) => new BleManagerTransport(BleManager, options),
    countListeners: () => native.listeners.size,
  };
  return getTransportCases(library, Platform.OS);
}
