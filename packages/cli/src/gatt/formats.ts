import { type Bytes, type Codec, codecs, toHex } from 'blueproxy';
import { InvalidArgumentError } from 'commander';
import { CliError, createInputError, toCliError } from '../cli-error.ts';
import { parseHex } from '../input/hex.ts';
import { parseNumber } from '../input/numbers.ts';
import { escapeText, toJson } from '../terminal/escape.ts';
import { normalizeIdentifier } from './names.ts';
import { type TableCharacteristic, getCharacteristicName } from './table.ts';

/** A value of `--as`: how command-line text is converted to bytes, and bytes to a value. */
export interface Format {
  name: string;
  /** Absent for `standard`, which uses the codec of the characteristic. */
  codec?: Codec<any>;
  parse(text: string): unknown;
}

const BOOLEANS = new Map(Object.entries({ true: true, on: true, 1: true, false: false, off: false, 0: false }));

function parseBooleanValue(text: string): boolean {
  const value = BOOLEANS.get(text.trim().toLowerCase());
  if (value === undefined) throw createInputError(`"${text}" is not one of true, false, on, off, 1 and 0`);
  return value;
}

function parseNumberValue(text: string): number {
  const value = /^(NaN|-?Infinity)$/.test(text) ? Number(text) : parseNumber(text);
  if (value === undefined) throw createInputError(`"${text}" is not a number, such as 42, -1.5 or 0x2a`);
  return value;
}

/** Parses JSON, or an unquoted string such as `chest`. */
function parseStandardValue(text: string): unknown {
  try {
    return JSON.parse(text);
  } catch {
    if (/^\s*[[{]/.test(text)) throw createInputError('The value is not valid JSON');
    return parseNumber(text) ?? BOOLEANS.get(text) ?? text;
  }
}

// The 64-bit codecs are excluded, because they use bigint. The remaining members are number codecs and codec builders.
const { bytes, utf8, boolean, uint64: _uint64, int64: _int64, ...otherMembers } = codecs;
const numberFormats = Object.entries(otherMembers).flatMap(([name, codec]) =>
  'decode' in codec ? [{ name, codec, parse: parseNumberValue }] : [],
);

export const HEX_FORMAT: Format = { name: 'hex', codec: bytes, parse: (text) => parseHex(text, 'The value') };

const FORMATS: Format[] = [
  HEX_FORMAT,
  { name: 'text', codec: utf8, parse: (text) => text },
  { name: 'standard', parse: parseStandardValue },
  { name: 'boolean', codec: boolean, parse: parseBooleanValue },
  ...numberFormats,
];

/** `--as` also accepts the names of the library's codecs. */
const FORMAT_ALIASES = new Map(Object.entries({ bytes: 'hex', utf8: 'text' }));

export const FORMAT_NAMES = FORMATS.map(({ name }) => name).join(', ');

export function parseFormat(text: string): Format {
  const identifier = normalizeIdentifier(text);
  const requestedName = FORMAT_ALIASES.get(identifier) ?? identifier.replace(/le$/, '');
  const format = FORMATS.find(({ name }) => normalizeIdentifier(name) === requestedName);
  if (!format) throw new InvalidArgumentError(`Expected one of ${FORMAT_NAMES}.`);
  return format;
}

/** Joins the trailing arguments into one value. Only hex may span several arguments. */
export function joinValueArguments(format: Format, valueArguments: string[]): string {
  if (valueArguments.length > 1 && format !== HEX_FORMAT) {
    throw createInputError(`--as ${format.name} takes one value. Put it in quotes if it has spaces`);
  }
  return valueArguments.join(' ');
}

export function getCodec(format: Format, characteristic: TableCharacteristic): Codec<unknown> {
  const codec = format.codec ?? characteristic.known?.codec;
  if (codec) return codec;
  const name = getCharacteristicName(characteristic);
  throw createInputError(`No standard format is known for ${name}: use --as hex, text or a number format`);
}

export function encodeValue(format: Format, codec: Codec<unknown>, text: string): Uint8Array {
  // With `--as standard`, a characteristic that has a basic codec uses the parser of that codec's format.
  const parse = FORMATS.find((candidate) => candidate.codec === codec)?.parse ?? format.parse;
  const value = parse(text);
  try {
    return codec.encode(value);
  } catch (error) {
    throw new CliError('encode-failed', `The value cannot be encoded as ${format.name}: ${(error as Error).message}`);
  }
}

export function decodeValue(format: Format, codec: Codec<unknown>, received: Bytes): unknown {
  try {
    // The library's codecs ignore trailing bytes, but half of a uint16 that is shown as a uint8 would be misleading.
    const size = format.codec?.size ?? received.length;
    if (size !== received.length) throw createInputError(`it has ${received.length} bytes, expected ${size}`);
    return codec.decode(received);
  } catch (error) {
    const hex = toHex(received) || '(empty)';
    const reason = toCliError(error).message;
    throw new CliError('decode-failed', `The value ${hex} cannot be decoded as ${format.name}: ${reason}`);
  }
}

/** Formats a value as one escaped line, in a form that `write` accepts. */
export function formatValue(value: unknown): string {
  if (value instanceof Uint8Array) return toHex(value);
  return typeof value === 'object' ? toJson(value) : escapeText(String(value));
}
