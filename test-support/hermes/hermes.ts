import { spawnSync } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { createPhoneProject, runNodeInProject } from './project.ts';

const BINARY_PATHS_BY_OS: Record<string, string> = { darwin: 'osx-bin/hermes', win32: 'win64-bin/hermes.exe' };

/** Creates a React Native project that contains test/hermes/scripts, and returns its directory. The caller removes it. */
export function createScriptProject(): string {
  const directories = ['test-support/hermes', 'test/hermes/scripts'];
  const projectDirectory = createPhoneProject(Object.fromEntries(directories.map((path) => [path, path])));
  writeFileSync(join(projectDirectory, 'package.json'), '{ "name": "scripts", "private": true }');
  writeFileSync(join(projectDirectory, 'babel.config.json'), '{ "presets": ["module:@react-native/babel-preset"] }');
  return projectDirectory;
}

/** Bundles all scripts into one file, because Metro is slow. */
export function bundleScripts(projectDirectory: string, platform: string): void {
  runNodeInProject(projectDirectory, [
    'test-support/hermes/app/bundle.cjs',
    'test/hermes/scripts/index.js',
    platform,
    `${platform}.bundle`,
  ]);
}

/** Runs one script of the bundle in a new Hermes process, and returns its output lines. */
export function runOnHermes(projectDirectory: string, platform: string, scriptName: string): string[] {
  const bundle = readFileSync(join(projectDirectory, `${platform}.bundle`), 'utf8');
  writeFileSync(join(projectDirectory, 'run.js'), `var scriptName = ${JSON.stringify(scriptName)};${bundle}`);
  const binaryPath = BINARY_PATHS_BY_OS[process.platform] ?? 'linux64-bin/hermes';
  const hermesPath = join(projectDirectory, '../node_modules/hermes-engine-cli', binaryPath);
  const { stdout, stderr, error } = spawnSync(hermesPath, ['-w', '-O0', '-Xmicrotask-queue', 'run.js'], {
    cwd: projectDirectory,
    encoding: 'utf8',
    maxBuffer: 2 ** 26,
    timeout: 300_000,
  });
  if (error) throw error;
  return (stdout + stderr).trimEnd().split('\n');
}
