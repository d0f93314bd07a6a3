import { type Bytes, fromHex } from 'blueproxy';

/** Edit distance takes quadratic time, and the recording of a firmware upload has thousands of long writes. */
const MAX_EDIT_DISTANCE_BYTES = 32;

/** Returns the Levenshtein distance: the minimum number of byte insertions, deletions and substitutions. */
function getEditDistance(a: Bytes, b: Bytes): number {
  let previousRow = Array.from({ length: b.length + 1 }, (_, j) => j);
  for (const [i, byte] of a.entries()) {
    const row = [i + 1];
    for (let j = 0; j < b.length; j++) {
      row.push(Math.min(row[j]! + 1, previousRow[j + 1]! + 1, previousRow[j]! + Number(byte !== b[j])));
    }
    previousRow = row;
  }
  return previousRow[b.length]!;
}

/** Returns the candidate (in hex) that is most similar to `value`: by edit distance in a prefix, and then byte by byte. */
export function findNearestValue(value: Bytes, candidates: readonly string[]): string {
  const prefix = value.slice(0, MAX_EDIT_DISTANCE_BYTES);
  let nearest = { hex: '', distance: Infinity };
  for (const hex of candidates) {
    const candidate = fromHex(hex);
    let distance = getEditDistance(prefix, candidate.slice(0, MAX_EDIT_DISTANCE_BYTES));
    const length = Math.max(value.length, candidate.length);
    for (let index = MAX_EDIT_DISTANCE_BYTES; index < length; index++) {
      distance += Number(value[index] !== candidate[index]);
    }
    if (distance < nearest.distance) nearest = { hex, distance };
  }
  return nearest.hex;
}
