/** What a transport knows about its proxy from earlier sessions. */
export interface ProxyHistory {
  /** The addresses that occupied this client's slots when its last session as the owner ended, and the time of that. */
  abandonedSlots?: { readonly addresses: readonly number[]; readonly endedAt: number };
  /** Another client has had links, and this one has not claimed the proxy since. */
  hasOtherClient?: boolean;
  /** This client has changed the scan mode from passive, and has not restored it. */
  wasScanningPassively?: boolean;
}
