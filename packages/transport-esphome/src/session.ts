import { onAbort } from 'blueproxy/transport';
import { ApiConnection } from './api-connection.ts';
import type { ProxyConfig } from './options.ts';
import { Ownership, type OwnershipState } from './ownership.ts';
import { type ProxyError, proxyErrors } from './proxy-errors.ts';
import type { ProxyHistory } from './proxy-history.ts';
import { ScanMode } from './scan-mode.ts';
import { SlotTable } from './slot-table.ts';
import { FEATURE, FIELD, MESSAGE, SCANNER_STATE } from './wire/messages.ts';
import type { Fields } from './wire/protobuf.ts';

/** For a client of version 1.12 or later, a proxy sends UUIDs in their short form where possible. */
const CLIENT_API_VERSION = { major: 1, minor: 12 };
/** `capabilitiesRequest` exists from API version 1.15. */
const MIN_MINOR_VERSION_WITH_CAPABILITIES = 15;
/** Three inactivity timeouts: the limit for a proxy that sends messages but never completes the setup. */
const SETUP_TIMEOUT_TICKS = 21;
const SLOT_POLL_INTERVAL_TICKS = 10;

/** The information that a proxy reports about itself. */
export interface EspHomeInfo {
  /** The `name` in the proxy's YAML. */
  readonly name: string;
  /** The ESPHome version, such as "2025.6.1". */
  readonly version: string;
  /** False if the proxy only scans. */
  readonly canConnect: boolean;
}

export interface SessionListener {
  /** The proxy has become ready or, with `error`, unusable. The end of the connection is reported by `api.signal` instead. */
  onAvailabilityChange(error?: ProxyError): void;
  onReport(rawReport: Fields): void;
  onScannerFailure(): void;
}

/**
 * The Bluetooth state of a proxy for the lifetime of one API connection. The session is ready once it knows the proxy's
 * features, owns the proxy and, if the proxy can connect, has received its slot counts.
 */
export class Session {
  readonly config: ProxyConfig;
  readonly api: ApiConnection;
  readonly slots: SlotTable;
  readonly scanMode: ScanMode;
  /** These receive every message about a device, for requests that need no link. */
  readonly messageListeners = new Set<(id: number, fields: Fields) => void>();
  info?: EspHomeInfo;
  isReady = false;
  hasScannerFailed = false;
  /** Whether the proxy has acknowledged a write without response. */
  acknowledgesCommands = false;
  readonly #history: ProxyHistory;
  readonly #listener: SessionListener;
  #featureFlags = 0;
  #supportsCapabilitiesRequest = false;
  #ownership?: Ownership;
  #tickCount = 0;

  constructor(config: ProxyConfig, history: ProxyHistory, listener: SessionListener) {
    this.config = config;
    this.#history = history;
    this.#listener = listener;
    this.api = new ApiConnection(config, {
      onOpen: () => this.#sendSetupRequests(),
      onMessage: (id, fields) => this.#handleMessage(id, fields),
      onTick: () => this.#handleTick(),
    });
    this.slots = new SlotTable(this.api);
    this.scanMode = new ScanMode(this.api, history);
    onAbort(this.api.signal, () => {
      const addresses = this.slots.localSlots.map((slot) => slot.address);
      if (this.isReady) history.abandonedSlots = { addresses, endedAt: performance.now() };
      this.#markUnavailable(this.api.signal.reason);
    });
  }

  close(): Promise<void> {
    if (this.isReady) this.scanMode.restore();
    return this.api.close();
  }

  /** Returns true if the proxy has all of the `FEATURE` bits in `flags`. */
  hasFeature(flags: number): boolean {
    return (this.#featureFlags & flags) === flags;
  }

  #sendSetupRequests(): void {
    this.api.send(MESSAGE.helloRequest, {
      [FIELD.helloRequest.clientName]: 'blueproxy',
      [FIELD.helloRequest.majorVersion]: CLIENT_API_VERSION.major,
      [FIELD.helloRequest.minorVersion]: CLIENT_API_VERSION.minor,
    });
    // Old firmware requires a login, here with an empty password. New firmware does not respond to it.
    this.api.send(MESSAGE.loginRequest);
    this.api.send(MESSAGE.deviceInfoRequest);
  }

  #handleMessage(id: number, fields: Fields): void {
    switch (id) {
      case MESSAGE.helloResponse:
        this.#supportsCapabilitiesRequest =
          fields.getNumber(FIELD.helloResponse.majorVersion) > 1 ||
          fields.getNumber(FIELD.helloResponse.minorVersion) >= MIN_MINOR_VERSION_WITH_CAPABILITIES;
        return;
      case MESSAGE.loginResponse:
        if (!fields.getBoolean(FIELD.loginResponse.isPasswordInvalid)) return;
        return this.api.destroy(proxyErrors.passwordRequired(this.config));
      case MESSAGE.deviceInfoResponse:
        return this.#handleDeviceInfo(fields);
      case MESSAGE.capabilitiesResponse: {
        const [capabilities] = fields.getMessages(FIELD.capabilitiesResponse.bluetooth);
        return this.#handleFeatureFlags(capabilities?.getNumber(FIELD.bluetoothCapabilities.featureFlags) ?? 0);
      }
      case MESSAGE.slotsResponse:
        this.slots.handleSlotCounts(fields);
        this.#ownership?.gate?.handleSlotCounts(this.slots);
        return this.#updateReadiness();
      default:
        // All other Bluetooth responses, whose ids start here, are sent only to the owner.
        if (id >= MESSAGE.connectionResponse) this.#handleOwnerMessage(id, fields);
    }
  }

  #handleOwnerMessage(id: number, fields: Fields): void {
    this.#ownership?.recordOwnerMessage();
    if (id === MESSAGE.advertisements) {
      this.hasScannerFailed = false;
      for (const rawReport of fields.getMessages(FIELD.advertisements.reports)) this.#listener.onReport(rawReport);
    } else if (id === MESSAGE.scannerState) {
      this.scanMode.handleReportedMode(fields.getNumber(FIELD.scannerState.mode));
      this.#handleScannerState(fields.getNumber(FIELD.scannerState.state));
    } else {
      for (const listener of this.messageListeners) listener(id, fields);
      this.slots.handleDeviceMessage(id, fields);
    }
  }

  #handleScannerState(state: number): void {
    if (state === SCANNER_STATE.running) {
      this.hasScannerFailed = false;
    } else if (state === SCANNER_STATE.failed) {
      this.hasScannerFailed = true;
      this.#listener.onScannerFailure();
    }
  }

  #handleDeviceInfo(fields: Fields): void {
    const field = FIELD.deviceInfoResponse;
    this.info ??= { name: fields.getText(field.name), version: fields.getText(field.version), canConnect: false };
    const featureFlags = fields.getNumber(field.featureFlags);
    if (featureFlags === 0 && this.#supportsCapabilitiesRequest) this.api.send(MESSAGE.capabilitiesRequest);
    else this.#handleFeatureFlags(featureFlags);
  }

  #handleFeatureFlags(featureFlags: number): void {
    if (this.#ownership || !this.info) return;
    this.#featureFlags = featureFlags;
    if (!this.hasFeature(FEATURE.rawAdvertisements)) return this.api.destroy(proxyErrors.bluetoothMissing(this.config));
    this.info = { ...this.info, canConnect: this.hasFeature(FEATURE.connections | FEATURE.connectTypes) };
    const history = this.info.canConnect && !this.config.takeOver ? this.#history : undefined;
    this.#ownership = new Ownership(this.api, featureFlags, history, (state) => this.#handleOwnershipChange(state));
    this.#ownership.claim();
  }

  #handleOwnershipChange(state: OwnershipState): void {
    if (state === 'owned') return this.#updateReadiness();
    const { inUseByOtherClient, ownedByOtherClient, takenOver } = proxyErrors;
    const error = { occupied: inUseByOtherClient, rejected: ownedByOtherClient, lost: takenOver }[state](this.config);
    this.#markUnavailable(error);
    this.#listener.onAvailabilityChange(error);
  }

  /** Once this client is the owner: closes the previous owner's links, and becomes ready if nothing else is missing. */
  #updateReadiness(): void {
    if (this.#ownership?.state !== 'owned') return;
    this.slots.closeForeignLinks();
    const areSlotCountsMissing = this.info!.canConnect && this.slots.limit === undefined;
    if (this.isReady || areSlotCountsMissing) return;
    this.isReady = true;
    this.#listener.onAvailabilityChange();
  }

  #markUnavailable(error: ProxyError): void {
    this.isReady = false;
    this.slots.abandonAll(error.message);
  }

  #handleTick(): void {
    const ownershipState = this.#ownership?.state ?? 'claiming';
    const isInSetup = !this.isReady && (ownershipState === 'claiming' || ownershipState === 'owned');
    this.#tickCount++;
    if (isInSetup && this.#tickCount >= SETUP_TIMEOUT_TICKS) {
      return this.api.destroy(proxyErrors.connectionEnded(this.config, 'it did not complete the session setup'));
    }
    this.#ownership?.handleTick();
    // The proxy may have dropped a `slotsResponse`: either the first, or one that would have revealed a lost link.
    if (isInSetup && ownershipState === 'owned') this.api.send(MESSAGE.slotsRequest);
    const hasOccupiedSlots = this.slots.freeCount !== this.slots.limit && this.info?.canConnect;
    const isPollDue = this.#tickCount % SLOT_POLL_INTERVAL_TICKS === 0;
    if (this.isReady && hasOccupiedSlots && isPollDue) this.api.send(MESSAGE.slotsRequest);
  }
}
