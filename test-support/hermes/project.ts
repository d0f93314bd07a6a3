// Only the phone suites need React Native, Metro, Hermes, Expo and Capacitor, so they install those outside the repository.
import { execFileSync, spawnSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { cpSync, existsSync, mkdirSync, mkdtempSync, readFileSync, realpathSync, renameSync, rmSync } from 'node:fs';
import { tmpdir, userInfo } from 'node:os';
import { join } from 'node:path';
import { REPOSITORY_ROOT, getPackedTarball, runNpm } from '../installed-package.ts';

const MANIFEST_DIRECTORY = join(REPOSITORY_ROOT, 'test-support/hermes/app');
const MANIFEST_NAMES = ['package.json', 'package-lock.json'];

/**
 * Installs the dependencies of app/package.json, and returns the directory that contains their node_modules. Later runs
 * reuse the installation until the lock file changes.
 */
export function installPhoneDependencies(): string {
  const lockFileHash = createHash('sha256')
    .update(readFileSync(join(MANIFEST_DIRECTORY, 'package-lock.json')))
    .digest('hex');
  const directory = join(realpathSync(tmpdir()), `blueproxy-phone-${userInfo().uid}-${lockFileHash.slice(0, 10)}`);
  if (existsSync(directory)) return directory;
  // Installing elsewhere and then renaming prevents the use of an incomplete installation.
  const temporaryDirectory = mkdtempSync(`${directory}-`);
  try {
    for (const name of MANIFEST_NAMES) cpSync(join(MANIFEST_DIRECTORY, name), join(temporaryDirectory, name));
    runNpm(temporaryDirectory, 'ci', '--ignore-scripts', '--legacy-peer-deps', '--no-audit', '--no-fund');
    if (!existsSync(directory)) renameSync(temporaryDirectory, directory);
  } finally {
    rmSync(temporaryDirectory, { recursive: true, force: true });
  }
  return directory;
}

/**
 * Creates a project that has the packed package, in a subdirectory of the installed dependencies.
 * @param destinationsBySource - Maps the repository's directories to the project paths to which they are copied.
 * @returns The project's directory, which the caller removes.
 */
export function createPhoneProject(destinationsBySource: Record<string, string>): string {
  const projectDirectory = mkdtempSync(join(installPhoneDependencies(), 'project-'));
  const packageDirectory = join(projectDirectory, 'node_modules/blueproxy');
  mkdirSync(packageDirectory, { recursive: true });
  execFileSync('tar', ['-xzf', getPackedTarball(), '-C', packageDirectory, '--strip-components=1']);
  const filter = (path: string): boolean => !/(node_modules|\.expo|android|ios)$/.test(path);
  for (const [source, destination] of Object.entries(destinationsBySource))
    cpSync(join(REPOSITORY_ROOT, source), join(projectDirectory, destination), { recursive: true, filter });
  return projectDirectory;
}

/** Runs Node with `args` in a project, and returns its standard output. If it fails, the error contains all its output. */
export function runNodeInProject(projectDirectory: string, args: string[], env: Record<string, string> = {}): string {
  // Jest's NODE_ENV would make the Babel presets compile for tests.
  const { NODE_ENV: _nodeEnv, JEST_WORKER_ID: _workerId, ...inheritedEnv } = process.env;
  const { status, stdout, stderr } = spawnSync(process.execPath, args, {
    cwd: projectDirectory,
    env: { ...inheritedEnv, ...env },
    encoding: 'utf8',
    timeout: 540_000,
    maxBuffer: 2 ** 26,
  });
  if (status !== 0) throw new Error(`node ${args.join(' ')} exited with status ${status}:\n${stdout}${stderr}`);
  return stdout;
}
