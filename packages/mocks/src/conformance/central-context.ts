import { CentralManagerProxy, type PeripheralProxy } from 'blueproxy';
import { AsyncAssertions } from './assertions.ts';
import { MAIN_SERVICE } from './profile.ts';
import type { ConformanceHarness } from './types.ts';

/** The state of a case whose requirement the core and the transport meet together, and which therefore uses a central. */
export class CentralTestContext extends AsyncAssertions {
  readonly central: CentralManagerProxy;
  /** Passed to every call, so that a slow harness does not exceed the central's default timeouts. */
  readonly options: { timeout: number };

  constructor(harness: ConformanceHarness) {
    super(harness.patience);
    this.central = new CentralManagerProxy(harness.transport);
    this.options = { timeout: 2 * this.stepTimeoutMs };
  }

  open(): Promise<void> {
    return this.central.waitUntilReady(this.options);
  }

  close(): Promise<void> {
    return this.central.close(this.options);
  }

  findDevice(): Promise<PeripheralProxy> {
    return this.central.find({ services: [MAIN_SERVICE] }, this.options);
  }
}
