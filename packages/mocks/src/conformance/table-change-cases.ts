import { BleError, type PeripheralProxy } from 'blueproxy';
import { SETTLE_TIME_MS, assertEqual, sleep } from './assertions.ts';
import { CentralTestContext } from './central-context.ts';
import { PROBES, getProbeIds } from './table-layouts.ts';
import type { Requirement } from './test-context.ts';
import type { Capabilities, ConformanceHarness, TableChange, TableLayout } from './types.ts';

const CHANGE_DESCRIPTIONS: Record<TableChange, string> = {
  'between-links': 'between links, without Service Changed',
  'service-changed': 'during a link, with Service Changed',
  'out-of-sync': 'during a link, with ATT error 0x12',
};

/** The state of one table change case. Handles are cached by the core, the transport and the platform. */
export class TableChangeTestContext extends CentralTestContext {
  readonly harness: ConformanceHarness;

  constructor(harness: ConformanceHarness) {
    super(harness);
    this.harness = harness;
  }

  override async open(): Promise<void> {
    if (!this.harness.changeTable) throw new Error('harness.changeTable is required for capabilities.tableChanges');
    await this.harness.changeTable('initial', 'between-links');
    await super.open();
  }

  /**
   * Writes to, subscribes to and reads each probe of `layout`, and asserts that no request reached another attribute.
   * @param mayReject - Whether a call may reject once, as one does that reveals a table change.
   */
  async assertAddressing(peripheral: PeripheralProxy, layout: TableLayout, mayReject = false): Promise<void> {
    const call = <T>(startCall: () => Promise<T>): Promise<T> =>
      startCall().catch((error: unknown) =>
        mayReject && error instanceof BleError ? startCall() : Promise.reject(error),
      );
    const probes = getProbeIds(layout).map((id) => ({ id, proxy: peripheral.characteristic(PROBES[id]!) }));
    for (const { id, proxy } of probes) await call(() => proxy.write(Uint8Array.of(id), this.options));
    for (const { id, proxy } of probes) {
      const value = await call(() => proxy.read(this.options));
      assertEqual(`the id of probe ${id}, and the id that was written to it`, value, [id, id]);
    }
    for (const { id, proxy } of probes) {
      const notifiedIds: number[] = [];
      const subscription = await call(() => proxy.subscribe((bytes) => notifiedIds.push(bytes[0]!), this.options));
      await this.waitUntil(`a notification from probe ${id}`, () => notifiedIds.length > 0);
      assertEqual(`the id that probe ${id} notified`, notifiedIds[0], id);
      await subscription.unsubscribe();
    }
  }
}

function createRequirement(
  layout: TableLayout,
  change: TableChange,
  reportsServiceChanged: boolean,
): Requirement<TableChangeTestContext> {
  return [
    `sends no request to another attribute after a table change ${CHANGE_DESCRIPTIONS[change]}: ${layout}`,
    async (context) => {
      const { harness, options } = context;
      const peripheral = await context.findDevice();
      await context.assertAddressing(peripheral, 'initial');
      await peripheral.disconnect(options);

      const isDuringLink = change !== 'between-links';
      if (isDuringLink) {
        // This link may use cached handles. The write stands for a command that makes the device change its table.
        for (const probe of PROBES) await peripheral.characteristic(probe).read(options);
        await peripheral.characteristic(PROBES[0]).write(Uint8Array.of(0), options);
      }
      let hasServiceChanged = false;
      peripheral.on('servicesChanged', () => {
        hasServiceChanged = true;
      });
      await harness.changeTable!(layout, change);
      // No client can know of the change until the indication has arrived.
      if (change === 'service-changed') {
        if (reportsServiceChanged) await context.waitUntil('the servicesChanged event', () => hasServiceChanged);
        else await sleep(SETTLE_TIME_MS);
      }
      await context.assertAddressing(peripheral, layout, isDuringLink);
    },
  ];
}

/** The requirement that no request reaches an attribute other than the one that its definition names. */
export function getTableChangeRequirements(capabilities: Capabilities): Requirement<TableChangeTestContext>[] {
  const { tableChanges = [], repeatedCharacteristics, servicesChanged } = capabilities;
  const layouts: TableLayout[] = ['swapped-characteristics', 'swapped-services', 'shifted-handles'];
  if (repeatedCharacteristics) layouts.push('inserted-duplicate');
  return tableChanges.flatMap((change) => layouts.map((layout) => createRequirement(layout, change, servicesChanged)));
}
