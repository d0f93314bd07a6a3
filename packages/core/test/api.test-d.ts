// Checked by `npm run typecheck`: each @ts-expect-error fails it if the line below compiles.
import {
  type Bytes,
  type CentralManagerProxy,
  GattServer,
  type PeripheralProxy,
  codecs,
  defineAdvertisement,
  defineCharacteristic,
  waitForValue,
  framings,
} from 'blueproxy';

type IsEqual<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** `expectType(value).is<T>(true)` compiles only if the type is exactly T, so `any` never passes. */
declare function expectType<Actual>(value: Actual): { is<Expected>(isEqual: IsEqual<Actual, Expected>): void };
declare const peripheral: PeripheralProxy;
declare const central: CentralManagerProxy;

const service = 'fff0';
const profile = {
  level: defineCharacteristic({ service, uuid: 'fff1', properties: ['read', 'notify'], codec: codecs.uint8 }),
  power: defineCharacteristic({ service, uuid: 'fff2', properties: ['writeWithoutResponse'], codec: codecs.boolean }),
  blob: defineCharacteristic({ service, uuid: 'fff3', properties: ['read', 'write'] }),
  control: defineCharacteristic({
    service,
    uuid: 'fff4',
    properties: ['write', 'indicate'],
    codec: codecs.struct({ status: codecs.uint8, detail: codecs.utf8 }),
    writeCodec: codecs.uint8,
  }),
};
const { level, power, blob, control } = peripheral.profile(profile);

expectType(await level.read()).is<number>(true);
expectType(await blob.read()).is<Bytes>(true);
expectType(await level.descriptor('2901').read()).is<Bytes>(true);
expectType((await (await level.notifications()).next()).value).is<number>(true);
for await (const reply of await control.notifications()) expectType(reply).is<{ status: number; detail: string }>(true);
expectType(await peripheral.exclusive(async (gatt) => gatt.characteristic(profile.level).read())).is<number>(true);
await blob.write(Buffer.from('any Uint8Array is accepted'));

// @ts-expect-error: it is read-only
await level.write(1);
// @ts-expect-error: it is write-only
await power.read();
// @ts-expect-error: it does not notify
await blob.subscribe(() => {});
// @ts-expect-error: the codec takes a boolean
await power.write(1);
// @ts-expect-error: commands are numbers, whatever the replies are
await control.write({ status: 0, detail: '' });
// @ts-expect-error: no such policy
await level.read({ cachePolicy: 'sometimes' });
// @ts-expect-error: no such property
defineCharacteristic({ service, uuid: 'fff5', properties: ['broadcast'] });

const commands = peripheral.channel({ write: profile.control, notify: profile.control });
const lines = peripheral.channel({ write: profile.blob, notify: profile.level, framing: framings.lines });
expectType((await commands.request(1)).status).is<number>(true);
expectType(await lines.request('hello')).is<string>(true);
// @ts-expect-error: commands are numbers
await commands.request('1');
// @ts-expect-error: lines are text
await lines.send(new Uint8Array());

const server = new GattServer(profile, {
  level: { value: 1 },
  control: { write: (command) => expectType(command).is<number>(true) },
});
// @ts-expect-error: the profile has no such name
void new GattServer(profile, { levle: { value: 1 } });
// @ts-expect-error: a level is a number
void new GattServer(profile, { level: { read: () => 'high' } });
// @ts-expect-error: the profile has no such name
await server.update('levle', 1);
// @ts-expect-error: a level is a number
await server.update('level', true);

central.on('connectFailed', (failed, error) =>
  expectType([failed.id, error.attCode] as const).is<readonly [string, number | undefined]>(true),
);
// @ts-expect-error: no such event
central.on('connected', () => {});
// @ts-expect-error: only the library emits
central.emit('state', 'poweredOn');

type Ok = `OK${string}`;
const isOk = (line: string): line is Ok => line.startsWith('OK');
expectType(await lines.request('a', { match: isOk })).is<Ok>(true);
expectType(await lines.collect('a', { match: isOk, until: (line) => line === 'OK' })).is<Ok[]>(true);
expectType(await lines.collect('a', { until: (line) => line === 'end' })).is<string[]>(true);
// @ts-expect-error: collect requires `until`
await lines.collect('a', {});
expectType(await waitForValue(peripheral.characteristic(profile.level), (value) => value > 1)).is<number>(true);

const endpoints = { write: profile.blob, notify: profile.level };
const framing = framings.raw;
expectType(await peripheral.channel({ ...endpoints, framing, codec: codecs.utf8 }).request('a')).is<string>(true);
expectType(
  await peripheral.channel({ ...endpoints, framing, codec: codecs.utf8, writeCodec: codecs.uint8 }).request(1),
).is<string>(true);
expectType(await peripheral.channel({ ...endpoints, framing, writeCodec: codecs.uint8 }).request(1)).is<Bytes>(true);
expectType(await peripheral.channel({ ...endpoints, writeCodec: codecs.utf8 }).request('a')).is<number>(true);

const soil = defineAdvertisement({ manufacturerId: 1, codec: codecs.struct({ moisture: codecs.uint8 }) });
for await (const { value } of await central.listen(soil)) expectType(value).is<{ moisture: number }>(true);
