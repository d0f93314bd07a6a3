import { type AdapterState, BleError } from 'blueproxy';

export const HINTS_BY_STATE: Partial<Record<AdapterState, string>> = {
  unsupported: 'Emulators and simulators have no Bluetooth adapter: use a real phone, or a MockTransport',
  unauthorized:
    'Allow Bluetooth for this app in Settings. On iOS its Info.plist needs NSBluetoothAlwaysUsageDescription',
  poweredOff: "Turn it on in the phone's settings",
};

export const createIosBondsError = (): BleError =>
  new BleError('unsupported', 'iOS does not let apps query or remove bonds', {
    hint: "To remove one, forget the device in the phone's Bluetooth settings",
  });

export const createLocationOffError = (cause?: unknown): BleError =>
  new BleError('permission-denied', 'Android reports no scan results while Location is turned off', {
    hint: 'Turn it on or, from Android 12, use neverForLocation',
    cause,
  });

/**
 * Creates the hint for missing Android permissions.
 * @param missingPermissions - Their names, with or without the prefix `android.permission.`.
 * @param requestInstruction - How to request them with this transport.
 */
export function createPermissionHint(missingPermissions: readonly string[], requestInstruction: string): string {
  const names = missingPermissions.map((name) => name.replace('android.permission.', ''));
  const settingLabels = new Set(names.map((name) => (name.includes('LOCATION') ? '"Location"' : '"Nearby devices"')));
  return (
    `It needs ${names.join(' and ')}, in AndroidManifest.xml and granted at run time: ${requestInstruction}. ` +
    `If Android no longer shows its prompt, allow ${[...settingLabels].join(' and ')} in the app's settings`
  );
}
