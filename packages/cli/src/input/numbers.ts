import { InvalidArgumentError } from 'commander';

const MS_PER_UNIT: Record<string, number> = { ms: 1, s: 1000, m: 60_000, min: 60_000, h: 3_600_000 };
/** 500 hours, which is within the range of `setTimeout`. */
const MAX_DURATION_MS = 500 * 3_600_000;

/** Parses a decimal, 0x or 0b number, or returns undefined. Stricter than `Number`, which converts an empty string to 0. */
export function parseNumber(text: string): number | undefined {
  const [, sign, digits] =
    /^([+-]?)(0x[\da-f]+|0b[01]+|(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d+)?)$/i.exec(text.trim()) ?? [];
  if (digits === undefined) return undefined;
  return sign === '-' ? -Number(digits) : Number(digits);
}

/** Returns milliseconds. A number without a unit is in seconds. */
export function parseDuration(text: string): number {
  if (text === 'forever') return Infinity;
  const [, amount, unit = 's'] = /^(\d+(?:\.\d*)?|\.\d+)\s*(ms|s|min|m|h)?$/.exec(text.trim()) ?? [];
  const durationMs = Math.round(Number(amount) * MS_PER_UNIT[unit]!);
  if (durationMs > 0 && durationMs <= MAX_DURATION_MS) return durationMs;
  throw new InvalidArgumentError('Expected seconds above 0, or a duration such as 500ms, 2m, 1h or forever.');
}

export function formatDuration(durationMs: number): string {
  return `${durationMs / 1000} s`;
}

/** Creates an option parser for an integer from `min` to `max`, inclusive. */
export function createIntegerParser(min: number, max: number): (text: string) => number {
  return (text) => {
    // Company identifiers are usually printed in hex with leading zeros and no prefix, so that form is ambiguous.
    if (/^0\d[\da-f]*$/i.test(text.trim())) {
      throw new InvalidArgumentError(
        'The value could be hex or decimal: add the prefix 0x, or remove the leading zeros.',
      );
    }
    const value = parseNumber(text) ?? NaN;
    if (Number.isInteger(value) && value >= min && value <= max) return value;
    const range = max < Infinity ? `from ${min} to ${max}` : `of at least ${min}`;
    throw new InvalidArgumentError(`Expected an integer ${range}.`);
  };
}
