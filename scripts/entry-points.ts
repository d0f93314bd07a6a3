import { posix } from 'node:path';
import sources from '../packages/package.json' with { type: 'json' };

/** Returns the base name of an entry point's files in `dist`: 'index' for 'blueproxy', 'mocks' for 'blueproxy/mocks'. */
export function getEntryName(specifier: string): string {
  return specifier.split('/')[1] ?? 'index';
}

/** The source file of each entry point, relative to the repository, by entry name. */
export const ENTRY_POINTS: Record<string, string> = Object.fromEntries(
  Object.entries(sources.exports).map(([subpath, source]) => [getEntryName(subpath), posix.join('packages', source)]),
);
