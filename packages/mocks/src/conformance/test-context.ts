import { TransportScheduler, canonicalId } from 'blueproxy/transport';
import type { AdapterState, AdvertisingReport, BleError, Link, LinkEvents, Transport } from 'blueproxy';
import { AsyncAssertions } from './assertions.ts';
import { MAIN_SERVICE } from './profile.ts';
import type { ConformanceHarness } from './types.ts';

/** A conformance case before it is bound to a harness. */
export type Requirement<Context = TestContext> = [name: string, runTest: (context: Context) => Promise<void>];

/** Returns the requirements whose first element, a capability, is true. */
export function selectApplicable(...entries: [isApplicable: boolean | undefined, ...Requirement][]): Requirement[] {
  return entries.flatMap(([isApplicable, ...requirement]) => (isApplicable ? [requirement] : []));
}

export const isConformanceDevice = ({ advertisement }: AdvertisingReport): boolean =>
  advertisement.services.includes(MAIN_SERVICE);

/** The state of one case: the transport under test, and the events that it has reported. */
export class TestContext extends AsyncAssertions {
  readonly harness: ConformanceHarness;
  readonly transport: Transport;
  state: AdapterState = 'unknown';
  /** The errors of the `lost` events of all links. */
  readonly linkLosses: BleError[] = [];
  serviceChangeCount = 0;
  #deviceReport?: AdvertisingReport;
  #closePromise?: Promise<void>;
  readonly #events: LinkEvents = {
    lost: (error) => this.linkLosses.push(error),
    servicesChanged: () => this.serviceChangeCount++,
  };

  constructor(harness: ConformanceHarness) {
    super(harness.patience);
    this.harness = harness;
    this.transport = harness.transport;
  }

  async open(): Promise<void> {
    await this.transport.open((state) => {
      this.state = state;
    });
    await this.waitForState('poweredOn');
  }

  close(): Promise<void> {
    this.#closePromise ??= this.transport.close();
    return this.#closePromise;
  }

  waitForState(state: AdapterState): Promise<void> {
    return this.waitUntil(`the state ${state}`, () => this.state === state);
  }

  /** Scans until a report from a conformance device satisfies `predicate`, and returns that report. */
  async scanForReport(label: string, predicate: (report: AdvertisingReport) => unknown): Promise<AdvertisingReport> {
    const scanController = new AbortController();
    let match: AdvertisingReport | undefined;
    try {
      await this.transport.scan!((report) => {
        if (!match && isConformanceDevice(report) && predicate(report)) match = report;
      }, scanController.signal);
      await this.waitUntil(label, () => match);
    } finally {
      scanController.abort();
    }
    return match!;
  }

  /** Discovers the device through the transport's chooser if it has one, and otherwise by scanning. */
  async discoverDevice(): Promise<AdvertisingReport> {
    this.#deviceReport = this.transport.choose
      ? await this.transport.choose({ services: [MAIN_SERVICE] }, new AbortController().signal)
      : await this.scanForReport('the device to be discovered', (report) => report.advertisement.name);
    return this.#deviceReport;
  }

  /** Connects as the core does: if the platform has evicted the device from its cache, it scans and retries once. */
  async connect(): Promise<Link> {
    const { id } = this.#deviceReport ?? (await this.discoverDevice());
    try {
      return await this.connectById(id);
    } catch (error) {
      if ((error as BleError).code !== 'peripheral-not-found' || !this.transport.scan) throw error;
      return this.connectById((await this.discoverDevice()).id);
    }
  }

  /** Makes one connection attempt, with the id in the canonical form that the core uses. */
  connectById(id: string, signal = new AbortController().signal): Promise<Link> {
    return this.transport.connect(canonicalId(id), this.#events, signal);
  }

  /** Requests links to several devices at once. As in the core, the attempts are serial if the transport requires it. */
  connectAll(ids: string[]): Promise<Link[]> {
    const scheduler = new TransportScheduler(this.transport);
    return Promise.all(ids.map((id) => scheduler.connect(canonicalId(id), this.#events, new AbortController().signal)));
  }
}
