/** Computes the Levenshtein distance: the number of characters to insert, delete or replace. */
function getEditDistance(source: string, target: string): number {
  // `row[i]` is the distance between the characters of `source` so far and the first `i` characters of `target`.
  let row = Array.from({ length: target.length + 1 }, (_, index) => index);
  for (const character of source) {
    const nextRow = [row[0]! + 1];
    for (let i = 0; i < target.length; i++) {
      nextRow.push(Math.min(nextRow[i]! + 1, row[i + 1]! + 1, row[i]! + Number(character !== target[i])));
    }
    row = nextRow;
  }
  return row[target.length]!;
}

/**
 * Finds the name that a misspelt `name` most likely stands for.
 * @returns The first of `knownNames` with the smallest edit distance, ignoring case; `undefined` only if there are none.
 */
export function findNearestName(name: string, knownNames: readonly string[]): string | undefined {
  const distances = knownNames.map((knownName) => getEditDistance(name.toLowerCase(), knownName.toLowerCase()));
  return knownNames[distances.indexOf(Math.min(...distances))];
}

/**
 * Calls `console.warn` once for each key of `options` that is not an option, and names the nearest one that is.
 * @param owner - The class, or the path of a nested options object, such as `'link.pairing'`.
 * @param knownOptions - Every key of the options type. The compiler rejects a missing or a surplus key.
 */
export function warnUnknownOptions<Options extends object>(
  owner: string,
  options: Options | undefined,
  knownOptions: NoInfer<Record<keyof Options, true>>,
): void {
  const knownNames = Object.keys(knownOptions);
  for (const name of Object.keys(options ?? {})) {
    if (knownNames.includes(name)) continue;
    const nearestName = findNearestName(name, knownNames);
    console.warn(`blueproxy: ${owner} ignores the unknown option "${name}". Did you mean "${nearestName}"?`);
  }
}
