import { type Advertisement, uuid } from 'blueproxy';
import { SETTLE_TIME_MS, assertEqual, sleep } from './assertions.ts';
import { MANUFACTURER, SERVICE_DATA, SHORT_UUID_SERVICE, conformanceAdvertisement } from './profile.ts';
import { type Requirement, isConformanceDevice, selectApplicable } from './test-context.ts';
import type { Capabilities } from './types.ts';

/** How many reports may lack data, because a platform can report an advertisement before its scan response arrives. */
const MAX_INCOMPLETE_REPORT_COUNT = 20;

export function assertValidRssi(rssi: number): void {
  const isValid = Number.isInteger(rssi) && rssi >= -127 && rssi <= 20;
  assertEqual(`whether the RSSI ${rssi} is an integer from -127 to 20 dBm`, isValid, true);
}

const isComplete = ({ name, manufacturerData, serviceData }: Advertisement): boolean =>
  !!name && manufacturerData.size > 0 && serviceData.size > 0;

export const advertisingDataRequirement: Requirement = [
  'reports manufacturer data and service data',
  async (context) => {
    let incompleteCount = 0;
    const { advertisement, rssi } = await context.scanForReport(
      'a report with a name, manufacturer data and service data',
      (report) => {
        if (isComplete(report.advertisement)) return true;
        incompleteCount++;
        return incompleteCount > MAX_INCOMPLETE_REPORT_COUNT;
      },
    );
    assertEqual('the name', advertisement.name, conformanceAdvertisement.name);
    assertEqual('the manufacturer data', [...advertisement.manufacturerData], [[MANUFACTURER.id, MANUFACTURER.data]]);
    const serviceData = Array.from(advertisement.serviceData, ([service, bytes]) => [uuid(service), bytes]);
    assertEqual('the service data', serviceData, [[SHORT_UUID_SERVICE, SERVICE_DATA]]);
    if (rssi !== undefined) assertValidRssi(rssi);
  },
];

/** The requirements for device discovery. */
export function getScanRequirements(capabilities: Capabilities): Requirement[] {
  return selectApplicable(
    [
      true,
      'discovers the device and reports its name',
      async (context) => {
        const { advertisement } = await context.discoverDevice();
        assertEqual('the name', advertisement.name, conformanceAdvertisement.name);
      },
    ],
    [capabilities.scan, ...advertisingDataRequirement],
    [
      capabilities.scan,
      "reports every advertisement until the scan's signal aborts",
      async (context) => {
        const { transport } = context;
        const scanController = new AbortController();
        const reportedIds: string[] = [];
        await transport.scan!((report) => {
          if (isConformanceDevice(report)) reportedIds.push(report.id);
        }, scanController.signal);
        transport.rescan?.();
        await context.waitUntil('three reports', () => reportedIds.length >= 3).finally(() => scanController.abort());
        const countAtAbort = reportedIds.length;
        await sleep(SETTLE_TIME_MS);
        const uniqueIds = [...new Set(reportedIds)];
        const { id } = await context.scanForReport('a report from a second scan', () => true);
        assertEqual('the ids reported for one device', uniqueIds, [id]);
        assertEqual('the number of reports after the abort', reportedIds.length - countAtAbort, 0);
      },
    ],
    [
      capabilities.scan,
      'stops scanning when it is closed',
      async (context) => {
        let reportCount = 0;
        const scanController = new AbortController();
        try {
          await context.transport.scan!((report) => {
            if (isConformanceDevice(report)) reportCount++;
          }, scanController.signal);
          await context.waitUntil('an advertising report', () => reportCount > 0);
          await context.close();
          const countAtClose = reportCount;
          await sleep(SETTLE_TIME_MS);
          assertEqual('the number of reports after close()', reportCount - countAtClose, 0);
        } finally {
          scanController.abort();
        }
      },
    ],
    [
      capabilities.known,
      'lists a connected device as known',
      async (context) => {
        const { id } = await context.discoverDevice();
        await context.connect();
        const knownIds = (await context.transport.known!()).map((report) => report.id);
        assertEqual('the known ids', knownIds, [id]);
      },
    ],
  );
}
