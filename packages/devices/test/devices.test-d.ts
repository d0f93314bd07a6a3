import type { Gatt, NotifyProxy, Profile, ReadProxy, ValueOf } from 'blueproxy';
import {
  type HeartRateMeasurement,
  LedProxy,
  RgbLedProxy,
  TemperatureProxy,
  readRecords,
  standard,
} from 'blueproxy/devices';

type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
type Untyped = {
  [Name in keyof typeof standard]: unknown extends ValueOf<(typeof standard)[Name]> ? Name : never;
}[keyof typeof standard];

true satisfies Same<Untyped, never>;
true satisfies Same<ValueOf<typeof standard.heartRateMeasurement>, HeartRateMeasurement>;
true satisfies Same<ValueOf<typeof standard.temperature>, number | null>;
true satisfies Same<ValueOf<typeof standard.serialNumber>, string>;

declare const gatt: Gatt;

[standard, LedProxy.profile, TemperatureProxy.profile, RgbLedProxy.profile] satisfies Profile[];
[new TemperatureProxy(gatt), new RgbLedProxy(gatt).battery] satisfies (ReadProxy<number> & NotifyProxy<number>)[];

// @ts-expect-error: the heart rate characteristic is not readable
void gatt.characteristic(standard.heartRateMeasurement).read;
// @ts-expect-error: the battery level is not writable
void gatt.characteristic(standard.batteryLevel).write;
// @ts-expect-error: the result is undefined with the original firmware
void (await new RgbLedProxy(gatt).read()).red;

const { glucoseMeasurement: measurement, glucoseMeasurementContext: context } = standard;
const [record] = await readRecords(gatt, { measurement, context });
true satisfies Same<NonNullable<typeof record>['context'], ValueOf<typeof context> | null>;
const records = await readRecords(gatt, { measurement });
true satisfies Same<typeof records, ValueOf<typeof measurement>[]>;
declare const optionalContext: typeof context | undefined;
void readRecords(gatt, { measurement, context: optionalContext });
// @ts-expect-error: the measurement characteristic must support notifications
void readRecords(gatt, { measurement: standard.pnpId });
