// Installs the dependencies if they are missing or do not match the lock file, so that each npm script works by itself.
import { spawnSync } from 'node:child_process';
import { hash } from 'node:crypto';
import { existsSync, readFileSync, writeFileSync } from 'node:fs';

const repositoryRoot = new URL('..', import.meta.url);
const installedHashFile = new URL('node_modules/.blueproxy-lock-hash', repositoryRoot);
const lockFileHash = hash('sha256', readFileSync(new URL('package-lock.json', repositoryRoot)));

if (!existsSync(installedHashFile) || readFileSync(installedHashFile, 'utf8') !== lockFileHash) {
  console.error('Installing dependencies...');
  // Install scripts are skipped, so no compiler is needed: @stoprocent/noble ships its binaries.
  const command = 'npm ci --ignore-scripts --include=dev --include=optional --no-audit --loglevel=error';
  const { status } = spawnSync(command, {
    cwd: repositoryRoot,
    shell: true,
    stdio: ['ignore', process.stderr, process.stderr],
  });
  if (status !== 0) process.exit(status ?? 1);
  writeFileSync(installedHashFile, lockFileHash);
}
