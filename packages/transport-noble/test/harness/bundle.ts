import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { buildSync } from 'esbuild';

// Relative to the repository root, because this file runs both as CommonJS (Jest) and as an ES module (benchmarks).
const HARNESS_DIRECTORY = resolve('packages/transport-noble/test/harness');

/** Bundles TypeScript `source` for a child process, as an ES module if `outfile` ends in .mjs. noble and bleno stay external. */
export function bundleSource(source: string, outfile: string): string {
  // ble-host is also external, under its absolute path, because it does not run in strict mode.
  const bleHost = createRequire(join(HARNESS_DIRECTORY, 'bundle.ts')).resolve('ble-host');
  buildSync({
    stdin: { contents: source, loader: 'ts', resolveDir: HARNESS_DIRECTORY },
    bundle: true,
    ignoreAnnotations: true, // the package's "sideEffects": false would drop a script that is only imported
    platform: 'node',
    target: 'node26',
    format: outfile.endsWith('.mjs') ? 'esm' : 'cjs',
    external: ['@abandonware/*', '@stoprocent/*', bleHost],
    alias: { 'ble-host': bleHost },
    outfile,
  });
  return outfile;
}

/** Writes `<directory>/preload.cjs`, for `node --require` or `--import`. The default export of `fixtureFile` is a `ChildFixture`. */
export function bundlePreload(fixtureFile: string, directory: string): string {
  const source = `import fixture from ${JSON.stringify(fixtureFile)}; import { preload } from './preload.ts'; preload(fixture);`;
  return bundleSource(source, join(directory, 'preload.cjs'));
}
