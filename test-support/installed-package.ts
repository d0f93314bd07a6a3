import { type SpawnSyncReturns, execFileSync, spawnSync } from 'node:child_process';
import { cpSync, existsSync, globSync, mkdirSync, mkdtempSync, symlinkSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

export const REPOSITORY_ROOT = join(import.meta.dirname, '..');

const BUILD_TIMEOUT_MS = 120_000;
const POLL_INTERVAL_MS = 100;

/** What `npm pack` needs beside the build. */
const PACKED_PATHS = ['package.json', 'LICENSE', 'README.md', 'CHANGELOG.md', 'docs', 'examples', 'firmware'];

/** Runs npm in `cwd`, and returns its exit status and output. */
export function spawnNpm(cwd: string, ...args: string[]): SpawnSyncReturns<string> {
  // The variables that `npm test` sets would point this npm back at the repository.
  const env = Object.fromEntries(
    Object.entries(process.env).filter(([name]) => !/^npm_(?!config_(registry|cache))/.test(name)),
  );
  return spawnSync('npm', args, { cwd, env, encoding: 'utf8', shell: process.platform === 'win32' });
}

/** Runs npm in `cwd`, and returns its standard output. Throws if npm fails. */
export function runNpm(cwd: string, ...args: string[]): string {
  const { status, stdout, stderr, error } = spawnNpm(cwd, ...args);
  if (status !== 0) throw new Error(`npm ${args.join(' ')} failed:\n${stdout}${stderr}`, { cause: error });
  return stdout;
}

/** Builds the working tree into `directory`, and packs it there. */
function packInto(directory: string): void {
  const tsdown = join(REPOSITORY_ROOT, 'node_modules/tsdown/dist/run.mjs');
  const options = { cwd: REPOSITORY_ROOT, encoding: 'utf8' } as const;
  execFileSync(process.execPath, [tsdown, '--out-dir', join(directory, 'dist')], options);
  const filter = (path: string): boolean => basename(path) !== 'node_modules';
  for (const name of PACKED_PATHS)
    cpSync(join(REPOSITORY_ROOT, name), join(directory, name), { recursive: true, filter });
  runNpm(directory, 'pack', '--ignore-scripts');
}

/**
 * Returns the path of the tarball that `npm pack` makes from the working tree. The first Jest worker that asks builds it,
 * outside the checkout, while the others wait. The build is in `dist`, beside the tarball.
 */
export function getPackedTarball(): string {
  const directory = join(process.env.BLUEPROXY_TEST_DIRECTORY!, 'packed');
  const finishedMarker = `${directory}.finished`;
  const isFirstWorker = mkdirSync(directory, { recursive: true }) !== undefined;
  try {
    if (isFirstWorker) packInto(directory);
  } finally {
    if (isFirstWorker) writeFileSync(finishedMarker, '');
  }
  const deadline = performance.now() + BUILD_TIMEOUT_MS;
  while (!existsSync(finishedMarker) && performance.now() < deadline) {
    // Sleeps, because nothing notifies this buffer.
    Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, POLL_INTERVAL_MS);
  }
  const [tarball] = globSync('*.tgz', { cwd: directory });
  if (!tarball) throw new Error('The package was not built; see the first suite that failed');
  return join(directory, tarball);
}

export interface Project {
  /** Outside the checkout. It is removed when the test run ends. */
  directory: string;
  /** The path of the installed CLI. */
  bin: string;
}

/**
 * Creates a project and installs the packed package in it, offline. The first call in a test run builds the package.
 * @param peers - Further packages, which are linked from the repository's node_modules.
 */
export function installPackage(peers: string[] = []): Project {
  const directory = mkdtempSync(join(process.env.BLUEPROXY_TEST_DIRECTORY!, 'project-'));
  writeFileSync(join(directory, 'package.json'), '{ "name": "project", "private": true }');
  runNpm(directory, 'install', '--offline', '--legacy-peer-deps', getPackedTarball());
  for (const peer of peers) {
    const linkPath = join(directory, 'node_modules', peer);
    mkdirSync(dirname(linkPath), { recursive: true });
    symlinkSync(join(REPOSITORY_ROOT, 'node_modules', peer), linkPath, 'junction');
  }
  return { directory, bin: join(directory, 'node_modules', '.bin', 'blueproxy') };
}
