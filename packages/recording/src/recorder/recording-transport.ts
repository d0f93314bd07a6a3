import type { AdapterState, AdvertisingReport, Link, LinkEvents, LinkSettings, Transport } from 'blueproxy';
import { checkCount, delegateOptionalMembers, invalid, warnUnknownOptions } from 'blueproxy/transport';
import type { Recording } from '../format/recording.ts';
import type { DeviceJournal } from './device-journal.ts';
import { Journal } from './journal.ts';
import { wrapLink } from './wrap-link.ts';

const DEFAULT_MAX_EVENT_COUNT = 100_000;

/**
 * Wraps any transport, and records its GATT traffic for `replay`. The values of a `secret` characteristic are omitted.
 * Applications call only `recording()`. The other members implement `Transport`, and each optional one exists only if the
 * wrapped transport has it.
 *
 * ```ts
 * import { writeFileSync } from 'node:fs';
 * import { CentralManagerProxy } from 'blueproxy';
 * import { NobleTransport } from 'blueproxy/noble';
 * import { RecordingTransport, formatRecording } from 'blueproxy/recording';
 *
 * const recorder = new RecordingTransport(new NobleTransport());
 * const central = new CentralManagerProxy(recorder);
 * await (await central.find({ name: 'Kettle' })).discover();
 * await central.close();
 * writeFileSync('kettle.json', formatRecording(recorder.recording()), { mode: 0o600 });
 * ```
 */
export class RecordingTransport implements Transport {
  /** The value of the wrapped transport. */
  declare readonly capabilities?: Transport['capabilities'];
  /** Delegates to the wrapped transport. */
  declare readonly recheck?: Transport['recheck'];
  /** Scans with the wrapped transport, and records the advertising reports. */
  declare readonly scan?: Transport['scan'];
  /** The value of the wrapped transport. */
  declare readonly scanRules?: Transport['scanRules'];
  /** Delegates to the wrapped transport. */
  declare readonly rescan?: Transport['rescan'];
  /** Opens the wrapped transport's chooser, and records the chosen device. */
  declare readonly choose?: Transport['choose'];
  /** Lists the wrapped transport's known devices, and records them. */
  declare readonly known?: Transport['known'];
  /** The value of the wrapped transport. */
  declare readonly cannotCancelConnect?: boolean;
  /** Delegates to the wrapped transport. */
  declare readonly isPaired?: Transport['isPaired'];
  /** Delegates to the wrapped transport. */
  declare readonly unpair?: Transport['unpair'];
  readonly #inner: Transport;
  readonly #journal: Journal;

  /**
   * @param transport - The transport to record.
   * @param options - `maxEvents` limits the number of events of all devices together, and the number of devices. Later
   * operations still work but are not recorded, and the recording has `truncated: true`. Default: 100,000.
   * @throws BleError `invalid-argument` if `transport` is not a transport, or `maxEvents` is not a valid count.
   */
  constructor(transport: Transport, options: { maxEvents?: number } = {}) {
    if (typeof transport?.connect !== 'function') throw invalid('transport must implement the Transport interface');
    warnUnknownOptions('RecordingTransport', options, { maxEvents: true });
    this.#inner = transport;
    this.#journal = new Journal(checkCount('maxEvents', options.maxEvents, DEFAULT_MAX_EVENT_COUNT));
    this.#updateOptionalMembers();
  }

  /**
   * Takes a snapshot of everything that has been recorded.
   * @returns A deep copy. It has the devices that were connected or, if there are none, the last 256 that were discovered.
   */
  recording(): Recording {
    return this.#journal.createSnapshot();
  }

  /**
   * Opens the wrapped transport. The central calls this.
   * @param onState - Receives each adapter state, and a hint for the user if there is one.
   * @param log - Receives the wrapped transport's log messages.
   */
  async open(
    onState: (state: AdapterState, hint?: string) => void,
    log?: (message: string, peripheralId?: string) => void,
  ): Promise<void> {
    await this.#inner.open((state, hint) => {
      // The core may react to a state, and use an optional member, before `open` resolves.
      this.#updateOptionalMembers();
      onState(state, hint);
    }, log);
    this.#updateOptionalMembers();
  }

  /**
   * Connects through the wrapped transport. The central calls this, with the parameters of `Transport.connect`.
   * @returns A link whose operations are recorded.
   */
  async connect(id: string, events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link> {
    let isDisconnected = false;
    let journal: DeviceJournal | undefined = undefined;
    const handleDisconnect = (): void => {
      if (!isDisconnected) journal?.addEvent({ kind: 'disconnect' });
      isDisconnected = true;
    };
    const wrappedEvents: LinkEvents = {
      lost(error) {
        handleDisconnect();
        events.lost(error);
      },
      servicesChanged: () => events.servicesChanged(),
    };
    delegateOptionalMembers(wrappedEvents, events, {
      connected: true,
      isAwaited: true,
      makeRoom: true,
      pairingAgent: true,
      waitingFor: true,
    });
    const link = await this.#inner.connect(id, wrappedEvents, signal, settings);
    journal = this.#journal.recordConnection(id);
    // The link may have been lost before the inner `connect` resolved.
    if (isDisconnected) journal.addEvent({ kind: 'disconnect' });
    return wrapLink(link, journal, handleDisconnect);
  }

  /** Closes the wrapped transport. The central calls this, and `recording()` still works afterwards. */
  close(): Promise<void> {
    return this.#inner.close();
  }

  #updateOptionalMembers(): void {
    const inner = this.#inner;
    const journal = this.#journal;
    delegateOptionalMembers<Transport>(this, inner, {
      capabilities: true,
      recheck: true,
      scanRules: true,
      rescan: true,
      cannotCancelConnect: true,
      isPaired: true,
      unpair: true,
      scan(onReport, signal, request) {
        const handleReport = (report: AdvertisingReport): void => {
          journal.recordReport(report);
          onReport(report);
        };
        return inner.scan!(handleReport, signal, request);
      },
      async choose(filter, signal) {
        const report = await inner.choose!(filter, signal);
        journal.recordReport(report, false);
        return report;
      },
      async known(services) {
        const reports = await inner.known!(services);
        for (const report of reports) journal.recordReport(report, false);
        return reports;
      },
    });
  }
}
