import type { ApiConnection } from './api-connection.ts';
import type { ProxyHistory } from './proxy-history.ts';
import { FIELD, MESSAGE, SCAN_MODE } from './wire/messages.ts';

/** Keeps a proxy scanning actively, because a passive scan misses the scan responses, which often hold the name. */
export class ScanMode {
  /** Undefined until the proxy reports its mode, which old firmware never does. */
  isPassive?: boolean;
  readonly #api: ApiConnection;
  readonly #history: ProxyHistory;

  constructor(api: ApiConnection, history: ProxyHistory) {
    this.#api = api;
    this.#history = history;
  }

  /** Requests active scanning once for each change to passive, because a proxy may be unable to comply. */
  handleReportedMode(mode: number): void {
    const wasPassive = this.isPassive;
    this.isPassive = mode === SCAN_MODE.passive;
    if (!this.isPassive || wasPassive) return;
    this.#history.wasScanningPassively = true;
    this.#requestMode(SCAN_MODE.active);
  }

  /** Restores the mode in which the proxy was found. */
  restore(): void {
    if (this.#history.wasScanningPassively) this.#requestMode(SCAN_MODE.passive);
    this.#history.wasScanningPassively = false;
  }

  #requestMode(mode: number): void {
    this.#api.send(MESSAGE.scanModeRequest, { [FIELD.scanModeRequest.mode]: mode });
  }
}
