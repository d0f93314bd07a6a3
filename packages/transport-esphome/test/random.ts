/** Returns a Mulberry32 generator. Its `randomInt(limit)` returns an integer from 0 to `limit - 1`. */
export function createSeededRandom(seed: number) {
  let state = seed;
  return function randomInt(limit: number): number {
    state = (state + 0x6d2b79f5) | 0;
    let bits = Math.imul(state ^ (state >>> 15), state | 1);
    bits ^= bits + Math.imul(bits ^ (bits >>> 7), bits | 61);
    const fraction = ((bits ^ (bits >>> 14)) >>> 0) / 2 ** 32;
    return Math.floor(fraction * limit);
  };
}
