import { type Advertisement, type AdvertisingReport, type Bytes, uuid } from 'blueproxy';
import { canonicalId, parseAdvertisement } from 'blueproxy/transport';

/** A scan result, in the fields that the three libraries have in common. */
export interface ScanFields {
  id: string;
  /** The name in this advertisement, or else the name that the phone has cached. */
  name?: string | null;
  rssi?: number | null;
  txPower?: number | null;
  connectable?: boolean | number | null;
  services?: readonly string[] | null;
  solicitedServices?: readonly string[] | null;
  manufacturerData?: [number, Bytes][];
  serviceData?: [string, Bytes][];
  /** Android's raw scan record. It is complete, whereas `manufacturerData` may have only one company's entry. */
  scanRecord?: Bytes;
}

/** The systems represent an unavailable power level as 127 or as the minimum integer. */
const parseDbm = (value: number | null | undefined): number | undefined =>
  typeof value === 'number' && Math.abs(value) < 127 ? value : undefined;

function createAdvertisement(fields: ScanFields): Advertisement {
  const txPower = parseDbm(fields.txPower);
  return {
    services: (fields.services ?? []).map(uuid),
    manufacturerData: new Map(fields.manufacturerData),
    serviceData: new Map(fields.serviceData?.map(([service, bytes]) => [uuid(service), bytes])),
    ...(fields.solicitedServices?.length && { solicitedServices: fields.solicitedServices.map(uuid) }),
    ...(txPower !== undefined && { txPower }),
  };
}

/**
 * Creates a report from the result of `getFields`, or returns `undefined` if decoding throws. Any device can broadcast
 * malformed data, and an exception in a native event listener would crash the app.
 */
export function tryCreateReport(getFields: () => ScanFields): AdvertisingReport | undefined {
  try {
    const fields = getFields();
    const { scanRecord, connectable } = fields;
    const advertisement = scanRecord?.some(Boolean) ? parseAdvertisement(scanRecord) : createAdvertisement(fields);
    if (!advertisement.name && fields.name) advertisement.name = fields.name;
    if (connectable !== undefined && connectable !== null) advertisement.connectable = !!connectable;
    const rssi = parseDbm(fields.rssi);
    return { id: canonicalId(fields.id), advertisement, ...(rssi !== undefined && { rssi }) };
  } catch {
    return undefined;
  }
}

/** Returns the entries of `record`, if there is one, with their values decoded. */
export function decodeEntries<T>(
  record: Record<string, T> | null | undefined,
  decode: (value: T) => Bytes,
): [string, Bytes][] {
  return Object.entries(record ?? {}).map(([key, value]) => [key, decode(value)]);
}
