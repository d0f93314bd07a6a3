import { BLUETOOTH_CONNECT, FINE_LOCATION, BLUETOOTH_SCAN } from '../../../../test-support/hermes/fakes/phone.ts';
import { assertRejects, assertEqual } from '../assertions.js';

const findDevice = (central) => central.find({ name: 'Counter' }, { timeout: 2000 });

const createMissingPermissionCase = (apiLevel, granted, messagePattern) => [
  `names the missing permission on API level ${apiLevel} with ${granted.length} granted, and rechecks on the next call`,
  async ({ central, phone }) => {
    Object.assign(phone, { apiLevel, grantedPermissions: new Set(granted), isPermissionAllowed: false });
    await assertRejects(findDevice(central), 'permission-denied', messagePattern);
    assertEqual([central.state, phone.scanStarts.length], ['unauthorized', 0]);
    phone.grantedPermissions = new Set([BLUETOOTH_SCAN, BLUETOOTH_CONNECT, FINE_LOCATION]);
    await findDevice(central);
  },
];

const createPermissionRequestCase = (apiLevel, neverForLocation, expectedPermissions) => [
  `requests the permissions of API level ${apiLevel}${neverForLocation ? ' with neverForLocation' : ''}`,
  async ({ phone, createCentral }) => {
    Object.assign(phone, { apiLevel, neverForLocation, grantedPermissions: new Set(), isPermissionAllowed: false });
    const { central, transport } = createCentral({ neverForLocation });
    await assertRejects(central.waitUntilReady(), 'permission-denied');
    assertEqual(await transport.requestPermissions(), false);
    phone.isPermissionAllowed = true;
    assertEqual([await transport.requestPermissions(), central.state], [true, 'poweredOn']);
    assertEqual(phone.prompts[1].join().replace(/android\.permission\./g, ''), expectedPermissions);
    await findDevice(central);
  },
];

export const getPermissionCases = (target) => [
  [target.android, ...createMissingPermissionCase(35, [], /BLUETOOTH_SCAN.*BLUETOOTH_CONNECT.*Nearby devices/)],
  [
    target.android,
    ...createMissingPermissionCase(
      31,
      [BLUETOOTH_SCAN, FINE_LOCATION],
      target.capacitor ? /BLUETOOTH_CONNECT/ : /needs BLUETOOTH_CONNECT, in/,
    ),
  ],
  [
    target.android,
    ...createMissingPermissionCase(
      30,
      [],
      target.capacitor ? /ACCESS_FINE_LOCATION/ : /needs ACCESS_FINE_LOCATION, in.*"Location"/,
    ),
  ],
  [target.android && !target.capacitor, ...createPermissionRequestCase(30, true, 'ACCESS_FINE_LOCATION')],
  [target.android && !target.capacitor, ...createPermissionRequestCase(35, true, 'BLUETOOTH_SCAN,BLUETOOTH_CONNECT')],
  [
    target.android && !target.capacitor,
    ...createPermissionRequestCase(
      35,
      false,
      'BLUETOOTH_SCAN,BLUETOOTH_CONNECT,ACCESS_FINE_LOCATION,ACCESS_COARSE_LOCATION',
    ),
  ],
  [
    target.android,
    'names the location permission on Android 12 without neverForLocation',
    async ({ phone, createCentral }) => {
      Object.assign(phone, {
        grantedPermissions: new Set([BLUETOOTH_SCAN, BLUETOOTH_CONNECT]),
        isPermissionAllowed: false,
      });
      const { central } = createCentral(target.manager ? { neverForLocation: false } : undefined);
      await assertRejects(findDevice(central), 'permission-denied', /ACCESS_FINE_LOCATION/);
    },
  ],
  [
    target.android,
    'scans without the location permission or service with neverForLocation',
    async ({ phone, createCentral }) => {
      Object.assign(phone, {
        grantedPermissions: new Set([BLUETOOTH_SCAN, BLUETOOTH_CONNECT]),
        neverForLocation: true,
        isLocationOn: false,
      });
      await findDevice(createCentral({ neverForLocation: true }).central);
      assertEqual(phone.prompts, []);
    },
  ],
  [
    target.android && !target.manager,
    'reports that Location is turned off',
    async ({ central, phone }) => {
      Object.assign(phone, { apiLevel: 30, isLocationOn: false });
      await assertRejects(findDevice(central), 'permission-denied', /Location is turned off/);
    },
  ],
  [
    target.ios,
    'refers to Settings after the Bluetooth permission is denied',
    async ({ central, phone }) => {
      phone.isPermissionAllowed = false;
      await assertRejects(findDevice(central), 'permission-denied', /Settings/);
    },
  ],
];
