// Checked by `npm run typecheck`: each @ts-expect-error fails it if the line below compiles.
import { type Bytes, type Codec, type Framing, codecs, framings } from 'blueproxy';

type IsEqual<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
/** `expectValueType(codec).is<T>(true)` compiles only if the value's type is exactly T, so `any` never passes. */
declare function expectValueType<Actual>(codec: Codec<Actual>): {
  is<Expected>(isEqual: IsEqual<Actual, Expected>): void;
};

const { array, bits, enumeration, flagged, map, nullable, scaled, struct, uint8, union, utf8 } = codecs;

const mode = enumeration(uint8, { off: 0, heat: 1 });
const command = union(uint8, { set: [1, mode], say: [2, utf8] });

expectValueType(codecs.uint64).is<bigint>(true);
expectValueType(mode).is<'off' | 'heat'>(true);
expectValueType(codecs.fixedBytes(6)).is<Bytes>(true);
expectValueType(scaled(uint8, 0.5, -40)).is<number>(true);
expectValueType(scaled(nullable(uint8, 255), 0.5)).is<number | null>(true);
expectValueType(nullable(mode, 'off')).is<'off' | 'heat' | null>(true);
expectValueType(bits(uint8, { heating: 1, mode: 3 })).is<{ heating: boolean; mode: number; unnamedBits?: number }>(
  true,
);
expectValueType(map(uint8, { decode: (raw) => new Date(raw), encode: (date) => date.getTime() })).is<Date>(true);
expectValueType(command).is<{ type: 'set'; value: 'off' | 'heat' } | { type: 'say'; value: string }>(true);
expectValueType(
  flagged(uint8, { a: uint8, b: { ifSet: 1, codec: mode }, c: { ifClear: 0, codec: utf8 }, d: { flag: 2 } }),
).is<{
  a: number;
  b: 'off' | 'heat' | null;
  c: string | null;
  d: boolean;
}>(true);
expectValueType(
  codecs.checksummed(struct({ log: codecs.prefixed(uint8, array(struct({ mode }))) }), uint8, (bytes) => bytes.length),
).is<{ log: { mode: 'off' | 'heat' }[] }>(true);

command.decode(command.encode({ type: 'say', value: 'hello' }));
framings.lengthPrefixed({ length: uint8 }) satisfies () => Framing<Uint8Array, Bytes>;

// @ts-expect-error: the enumeration has no such name
mode.encode('cool');
// @ts-expect-error: the value of another case
command.encode({ type: 'set', value: 'hello' });
// @ts-expect-error: a 64-bit number is a bigint
codecs.int64.encode(1);
// @ts-expect-error: the codec has no such value
nullable(uint8, 'none');
// @ts-expect-error: a tag is a value of its codec
union(uint8, { a: ['a', uint8] });
// @ts-expect-error: a length is a number
array(uint8, utf8);
