import { parseAdvertisement } from 'blueproxy/transport';
import type { Advertisement } from 'blueproxy';
import type { HciReport } from './advertising-reports.ts';

/** The maximum length of extended advertising data. */
const MAX_DATA_BYTES = 1650;
const EMPTY_DATA: Buffer = Buffer.alloc(0);

/** Combines one device's latest advertisement, its latest scan response, and the last name that it advertised. */
export class AdvertisementAssembler {
  #latestAdvertisement?: HciReport;
  #scanResponseData = EMPTY_DATA;
  #incompleteReport?: HciReport;
  #name?: string;

  addReport(fragment: HciReport): void {
    let report = fragment;
    if (this.#incompleteReport?.isScanResponse === fragment.isScanResponse) {
      const data = Buffer.concat([this.#incompleteReport.data, fragment.data]).subarray(0, MAX_DATA_BYTES);
      report = { ...fragment, data };
    }
    this.#incompleteReport = report.isIncomplete ? report : undefined;
    if (report.isScanResponse) {
      this.#scanResponseData = report.data;
    } else {
      this.#latestAdvertisement = report;
      if (!report.isScannable) this.#scanResponseData = EMPTY_DATA;
    }
  }

  getAdvertisement(): Advertisement {
    const latest = this.#latestAdvertisement;
    const parsed = parseAdvertisement(latest?.data ?? EMPTY_DATA, this.#scanResponseData);
    this.#name = parsed.name ?? this.#name;
    return {
      ...parsed,
      name: this.#name,
      txPower: parsed.txPower ?? latest?.txPower,
      connectable: latest?.isConnectable,
    };
  }
}
