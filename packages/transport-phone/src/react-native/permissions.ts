// React Native's native modules are looked up through the globals that its `TurboModuleRegistry` uses. Importing
// 'react-native' would prevent this entry point from loading elsewhere, such as in a unit test on Node.
import { createPermissionHint } from '../shared/error-hints.ts';
import type { OperatingSystem, UnmetPrecondition } from '../shared/types.ts';

interface PlatformConstants {
  /** Android's API level. */
  Version?: number;
  /** Defined only on iOS. */
  osVersion?: string;
}

interface PermissionsModule {
  checkPermission(permission: string): Promise<boolean>;
  requestMultiplePermissions(permissions: string[]): Promise<unknown>;
}

const BLUETOOTH_SCAN = 'android.permission.BLUETOOTH_SCAN';
const BLUETOOTH_CONNECT = 'android.permission.BLUETOOTH_CONNECT';
const FINE_LOCATION = 'android.permission.ACCESS_FINE_LOCATION';
const COARSE_LOCATION = 'android.permission.ACCESS_COARSE_LOCATION';
const ANDROID_10_API_LEVEL = 29;
const ANDROID_12_API_LEVEL = 31;

function getNativeModule<T>(name: string): T | undefined {
  const host = globalThis as { __turboModuleProxy?(name: string): T | null; nativeModuleProxy?: Record<string, T> };
  return host.__turboModuleProxy?.(name) ?? host.nativeModuleProxy?.[name] ?? undefined;
}

function getPlatformConstants(): PlatformConstants {
  return getNativeModule<{ getConstants?(): PlatformConstants }>('PlatformConstants')?.getConstants?.() ?? {};
}

/** Returns `undefined` outside React Native. */
export function detectOperatingSystem(): OperatingSystem | undefined {
  const { Version, osVersion } = getPlatformConstants();
  if (typeof Version === 'number') return 'android';
  return osVersion === undefined ? undefined : 'ios';
}

export const createRequestPermissionsHint = (missingPermissions: readonly string[]): string =>
  createPermissionHint(missingPermissions, "call the transport's requestPermissions()");

/** Lists the permissions for an API level. `locationPermissions` are the ones to add from Android 12. */
function listPermissions(apiLevel: number, locationPermissions: string[]): string[] {
  if (apiLevel < ANDROID_12_API_LEVEL) return [FINE_LOCATION];
  return [BLUETOOTH_SCAN, BLUETOOTH_CONNECT, ...locationPermissions];
}

/** Checks and requests Android's run-time permissions. Without them, scans are empty and some calls crash the app. */
export class AndroidPermissions {
  readonly #neverForLocation: boolean | undefined;

  constructor(neverForLocation: boolean | undefined) {
    this.#neverForLocation = neverForLocation;
  }

  /** Returns `undefined` if no permission is missing, or if this is not Android. */
  async checkGranted(): Promise<UnmetPrecondition | undefined> {
    const module = getNativeModule<PermissionsModule>('PermissionsAndroid');
    const apiLevel = getPlatformConstants().Version;
    if (!module || typeof apiLevel !== 'number') return undefined;
    // If the option is unset, the manifest may allow scanning without location, so location is not required.
    const required = listPermissions(apiLevel, this.#neverForLocation === false ? [FINE_LOCATION] : []);
    const grantResults = await Promise.all(required.map((permission) => module.checkPermission(permission)));
    const missing = required.filter((_, index) => !grantResults[index]);
    if (missing.length === 0) return undefined;
    // Before Android 10, coarse location is sufficient.
    if (apiLevel < ANDROID_10_API_LEVEL && (await module.checkPermission(COARSE_LOCATION))) return undefined;
    return { state: 'unauthorized', hint: createRequestPermissionsHint(missing) };
  }

  async showPrompts(): Promise<void> {
    const apiLevel = getPlatformConstants().Version;
    if (typeof apiLevel !== 'number') return;
    // From Android 12, a request for fine location is ignored unless it includes coarse location.
    const requested = listPermissions(apiLevel, this.#neverForLocation ? [] : [FINE_LOCATION, COARSE_LOCATION]);
    await getNativeModule<PermissionsModule>('PermissionsAndroid')?.requestMultiplePermissions(requested);
  }
}
