import { type Characteristic, codecs } from 'blueproxy';
import { assertEqual } from './assertions.ts';
import { collectFirstBytes, findCharacteristic, findDescriptor, readValue, sendCommand } from './device-client.ts';
import {
  COMMAND,
  DUPLICATE_CHARACTERISTICS_SERVICE,
  DUPLICATE_SERVICE,
  MAIN_SERVICE,
  SHORT_UUID_SERVICE,
  USER_DESCRIPTION,
  absent,
  included,
  profile,
} from './profile.ts';
import { type Requirement, selectApplicable } from './test-context.ts';
import type { Capabilities } from './types.ts';

const getUuids = (attributes: readonly { uuid: string }[]): string[] => attributes.map(({ uuid }) => uuid);

const formatCharacteristic = ({ uuid, properties }: Pick<Characteristic, 'uuid' | 'properties'>): string =>
  `${uuid} ${[...properties].sort().join()}`;

function createDuplicateUuidRequirement(
  kind: 'characteristics' | 'services',
  isSupported: boolean,
  first: Characteristic,
  second: Characteristic,
): Requirement {
  return [
    isSupported ? `distinguishes ${kind} with duplicate UUIDs` : `reports ${kind} with duplicate UUIDs as unsupported`,
    async (context) => {
      const link = await context.connect();
      const readBoth = async (): Promise<Uint8Array[]> => [await readValue(link, first), await readValue(link, second)];
      if (isSupported) assertEqual('the two values', await readBoth(), [[1], [2]]);
      else await context.assertRejects('Reading both duplicates', readBoth(), 'unsupported');
    },
  ];
}

/** The requirements for the discovery of services, characteristics and descriptors. */
export function getDiscoveryRequirements(
  capabilities: Pick<Capabilities, 'repeatedCharacteristics' | 'repeatedServices' | 'includedServices'>,
): Requirement[] {
  const { repeatedCharacteristics, repeatedServices, includedServices } = capabilities;
  return [
    [
      'discovers services, characteristics, properties and descriptors',
      async (context) => {
        const link = await context.connect();
        const expectedUuids = [MAIN_SERVICE, DUPLICATE_CHARACTERISTICS_SERVICE, DUPLICATE_SERVICE, SHORT_UUID_SERVICE];
        const uniqueUuids = [...new Set(getUuids(await link.services()))];
        const actualUuids = uniqueUuids.filter((uuid) => expectedUuids.includes(uuid));
        // A platform that cannot distinguish duplicate services does not expose the order of services.
        if (repeatedServices) assertEqual('all services, in handle order', actualUuids, expectedUuids);
        else assertEqual('all services', actualUuids.sort(), expectedUuids.sort());
        assertEqual('the services with an absent UUID', getUuids(await link.services(absent.service)), []);

        const services = await link.services(MAIN_SERVICE);
        assertEqual('the services with the main UUID', getUuids(services), [MAIN_SERVICE]);
        const definitions = Object.values(profile).filter(({ service }) => service === MAIN_SERVICE);
        assertEqual(
          'the characteristics of the main service',
          (await services[0]!.characteristics()).map(formatCharacteristic),
          definitions.map(formatCharacteristic),
        );
        await services[0]!.checkAccess?.(profile.stored.uuid);
        assertEqual('the value of a characteristic with a 16-bit UUID', await readValue(link, profile.shortUuid), [3]);

        const description = await findDescriptor(await findCharacteristic(link, profile.stored), USER_DESCRIPTION.uuid);
        assertEqual('the user description', codecs.utf8.decode(await description.read()), USER_DESCRIPTION.text);
        const control = await findCharacteristic(link, profile.control);
        assertEqual('the descriptor count of the control characteristic', (await control.descriptors()).length, 0);
      },
    ],
    [
      'keeps discovered attributes valid after a repeated discovery',
      async (context) => {
        const link = await context.connect();
        const stored = await findCharacteristic(link, profile.stored);
        const notifying = await findCharacteristic(link, profile.notifying);
        const description = await findDescriptor(stored, USER_DESCRIPTION.uuid);
        const values = await collectFirstBytes(notifying);
        await (await link.services()).find((service) => service.uuid === MAIN_SERVICE)!.characteristics();
        await (await findCharacteristic(link, profile.stored)).descriptors();
        assertEqual('a read of the original characteristic', await stored.read(), [42]);
        const text = codecs.utf8.decode(await description.read());
        assertEqual('a read of the original descriptor', text, USER_DESCRIPTION.text);
        await sendCommand(link, COMMAND.notify, 2);
        await context.waitUntil('two notifications', () => values.length >= 2);
        assertEqual('the notified values', values, [0, 1]);
      },
    ],
    createDuplicateUuidRequirement(
      'characteristics',
      repeatedCharacteristics,
      profile.firstDuplicate,
      profile.secondDuplicate,
    ),
    createDuplicateUuidRequirement('services', repeatedServices, profile.inFirstService, profile.inSecondService),
    ...selectApplicable([
      includedServices,
      'discovers an included service, and does not list it as primary',
      async (context) => {
        const link = await context.connect();
        const primaryServices = await link.services();
        const isListedAsPrimary = getUuids(primaryServices).includes(included.service);
        assertEqual('whether the included service is listed as primary', isListedAsPrimary, false);
        const getIncludedServices = async (parentUuid: string) =>
          (await primaryServices.find(({ uuid }) => uuid === parentUuid)!.includedServices?.()) ?? [];
        const services = await getIncludedServices(MAIN_SERVICE);
        assertEqual('the included services', getUuids(services), [included.service]);
        const unexpectedServices = await getIncludedServices(DUPLICATE_CHARACTERISTICS_SERVICE);
        assertEqual('the included services of a service that has none', getUuids(unexpectedServices), []);
        const characteristics = await services[0]!.characteristics();
        assertEqual('the characteristics of the included service', getUuids(characteristics), [included.uuid]);
        assertEqual('the value in the included service', await characteristics[0]!.read(), [6]);
      },
    ]),
  ];
}
