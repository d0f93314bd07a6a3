import type { Advertisement } from '../protocol/types.ts';
import type { UuidLike } from '../protocol/uuid.ts';
import type { BleError } from '../util/errors.ts';
import type { Link, LinkEvents, LinkSettings } from './link.ts';

/** The state of the adapter. It is `'unknown'` before its first use, and while it starts or resets. */
export type AdapterState = 'unknown' | 'unsupported' | 'unauthorized' | 'poweredOff' | 'poweredOn';

/** Selects devices. A device must match every field that is present. */
export interface ScanFilter {
  /** The peripheral id. */
  id?: string;
  /** The exact advertised name. */
  name?: string;
  /** A prefix of the advertised name. */
  namePrefix?: string;
  /** Matches if any of these UUIDs is in the advertised service list or is a key of the service data. */
  services?: readonly UuidLike[];
  /** A company identifier that the manufacturer data must contain. */
  manufacturerId?: number;
  /** The minimum signal strength in dBm. */
  minRssi?: number;
}

/** A device and its advertising data, as a transport reports them. */
export interface AdvertisingReport {
  /** The peripheral id. The core passes it to `Transport.connect` in the form that `canonicalId` returns. */
  id: string;
  /** The advertising data, merged with the scan response. */
  advertisement: Advertisement;
  /** The signal strength in dBm. Absent if it is unknown. */
  rssi?: number;
  /** The name of the adapter that received the advertisement, if the transport has several. */
  radio?: string;
}

/** The parameters of one scan. */
export interface ScanRequest {
  /**
   * The transport may omit devices that advertise none of these UUIDs. Present only if its `scanRules` set
   * `requiresServiceFilter`.
   */
  readonly services?: readonly string[];
  /** Call it if the scan stops unexpectedly after it has started. */
  failed(error: BleError): void;
}

/** The restrictions that a platform imposes on scans. */
export interface ScanConstraints {
  /**
   * Whether scans need a service filter, as on a phone in the background. If so, the core passes `ScanRequest.services`,
   * and restarts the scan when it needs other services.
   */
  readonly requiresServiceFilter?: boolean;
  /**
   * At most `starts` scans may start in any `window` milliseconds. To comply, the core delays stopping a scan and, if
   * necessary, starting the next.
   */
  readonly quota?: { readonly starts: number; readonly window: number };
}

/** A device that occupies a connection slot. */
export interface SlotOccupant {
  /** The id that was passed to `Transport.connect`. */
  readonly id: string;
  /** Present if the link or attempt has ended, but the slot is not free yet. It resolves when it is, and never rejects. */
  readonly released?: Promise<void>;
}

/** The connection slots of an adapter that can count them. */
export interface SlotCapacity {
  /** The number of free slots. `Transport.connect` must reduce it before its first `await`. */
  readonly free: number;
  /** The total number of slots. */
  readonly limit: number;
  /** Lists this transport's attempts and links. Slots that other programs use are not listed. */
  listOccupants(): SlotOccupant[];
}

/** The facts about an adapter from which the core derives its scheduling. They are read at each use, so they may change. */
export interface TransportCapabilities {
  /**
   * Set it if the adapter runs one connection attempt at a time. The core then calls `connect` for one device at a time,
   * with callers ahead of reconnects. Unless `cannotCancelConnect` is set, it also starts scans only between attempts,
   * and rotates the attempts by aborting their signal: reject when the platform has stopped connecting, and not earlier.
   */
  readonly serialConnects?: boolean;
  /**
   * With `serialConnects`: set it if no advertisements are received during an attempt. The core then leaves gaps between
   * attempts. It does not stop the scan, so `connect` must pause it if the platform requires that.
   */
  readonly connectBlocksScan?: boolean;
  /** The time in milliseconds after which the platform silences a scan. The core restarts the scan before that. */
  readonly maxScanDuration?: number;
  /** Set it if the adapter scans whether or not a scan is requested. A pool then receives its reports permanently. */
  readonly isAlwaysScanning?: boolean;
  /** Present while the adapter can count its slots. When it is full, the core evicts an idle link before it calls `connect`. */
  readonly slots?: SlotCapacity;
  /** What limits an adapter that is `'poweredOn'`, and how to fix that. A pool reports it in `radios`. */
  readonly hint?: string;
  /** Why a scan may miss a device that is in range, and how to fix that. It is the `hint` of a `find` that times out. */
  readonly scanHint?: string;
}

/**
 * The interface to a platform's central role. A transport implements no policy (timeouts, retries, value caching), rejects
 * with `BleError`s, and never reports a failure as success. An absent optional member means that the platform lacks the
 * feature. Members that later releases add will be optional.
 */
export interface Transport {
  /** The adapter's limits. Default: it runs attempts concurrently, scans indefinitely, and cannot count its slots. */
  readonly capabilities?: TransportCapabilities;
  /**
   * Initializes the platform. If it rejects, the next call that needs the adapter calls it again.
   * @param onState - Call it with the current state, and at every change. `hint` tells the user how to fix that state on
   * this platform.
   * @param log - Present if the application has enabled logging.
   */
  open(
    onState: (state: AdapterState, hint?: string) => void,
    log?: (message: string, peripheralId?: string) => void,
  ): Promise<void>;
  /**
   * Checks the permissions again, and reports any change of state before it resolves. The core calls it when a call finds
   * the state `'unauthorized'`.
   */
  recheck?(): Promise<void>;
  /**
   * Starts a scan. The core runs one scan at a time.
   * @param onReport - Call it for every advertisement, including duplicates.
   * @param signal - Stop the scan when it aborts.
   * @returns A promise that resolves once the adapter is scanning.
   */
  scan?(onReport: (report: AdvertisingReport) => void, signal: AbortSignal, request?: ScanRequest): Promise<void>;
  /** The platform's restrictions on scans. The core reads it after `open`, for each scan. */
  readonly scanRules?: ScanConstraints;
  /** Called when a listener joins the running scan. For platforms that are slow to report a device a second time. */
  rescan?(): void;
  /**
   * Shows the platform's device chooser. If it is present, the core uses it instead of a scan to find a device.
   * @param filter - The devices to offer.
   * @param signal - Aborts when the caller stops waiting.
   * @returns The device that the user selected.
   */
  choose?(filter: ScanFilter, signal: AbortSignal): Promise<AdvertisingReport>;
  /**
   * Lists the devices that are available without a scan, such as those whose link the system has restored.
   * @param services - The transport may omit devices that have none of these UUIDs.
   * @returns One report for each device. An empty `services` list in a report means that its services are unknown.
   */
  known?(services?: readonly string[]): Promise<AdvertisingReport[]>;
  /**
   * Connects to a device. The core retries if the error has `transient` set.
   * @param id - 12 lowercase hex digits for an address, 32 for an Apple identifier, and otherwise the id as reported.
   * @param events - The callbacks for this attempt and the resulting link.
   * @param signal - Reject promptly when it aborts.
   * @throws BleError `peripheral-not-found` if the platform must discover the device in a scan first.
   */
  connect(id: string, events: LinkEvents, signal: AbortSignal, settings?: LinkSettings): Promise<Link>;
  /** Set it if an aborted connection attempt continues in the platform. The core then does not time-slice attempts. */
  readonly cannotCancelConnect?: boolean;
  /** Resolves with whether the local host has a bond with the device `id`. It must work without a link. */
  isPaired?(id: string): Promise<boolean>;
  /**
   * Removes the bond with the device `id`, and also resolves if there is none. The core disconnects first.
   * @param signal - Aborts when the caller stops waiting.
   */
  unpair?(id: string, signal: AbortSignal): Promise<void>;
  /** Releases every link, timer, listener and socket, even if calls are pending. */
  close(): Promise<void>;
}
