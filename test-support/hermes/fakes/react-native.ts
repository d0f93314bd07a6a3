// Fakes of the native modules of React Native itself that the transports and the example use.
import { callNativeMethod } from './bridge.ts';
import type { Phone } from './phone.ts';

export function createSystemModules(system: string, getCurrent: () => Phone): Record<string, object> {
  if (system === 'ios')
    return { PlatformConstants: { getConstants: () => ({ osVersion: '18.0', systemName: 'iOS' }) } };
  return {
    PlatformConstants: { getConstants: () => ({ Version: getCurrent().apiLevel, Release: '15' }) },
    PermissionsAndroid: {
      checkPermission: (name: string) =>
        callNativeMethod((promise) => promise.resolve(getCurrent().grantedPermissions.has(name))),
      requestMultiplePermissions: (names: string[]) =>
        callNativeMethod((promise) => {
          const phone = getCurrent();
          phone.requestPermissions(names);
          promise.resolve(
            Object.fromEntries(names.map((name) => [name, phone.grantedPermissions.has(name) ? 'granted' : 'denied'])),
          );
        }),
    },
  };
}
