// Helpers for tests that use the package from a project outside the checkout.
import { execFileSync, spawnSync } from 'node:child_process';
import { existsSync, mkdirSync, mkdtempSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { REPOSITORY_ROOT, getPackedTarball } from '../test-support/installed-package.ts';

const PROCESS_TIMEOUT_MS = 240_000;

export function readRepositoryFile(file: string): string {
  return readFileSync(join(REPOSITORY_ROOT, file), 'utf8');
}

/** Creates an empty directory, which is removed when the test run ends. */
export function createTemporaryDirectory(): string {
  return mkdtempSync(join(process.env.BLUEPROXY_TEST_DIRECTORY!, 'directory-'));
}

/** Writes each text to its path, which is relative to `directory`. */
export function writeFiles(directory: string, files: Record<string, string>): void {
  for (const [path, text] of Object.entries(files)) {
    mkdirSync(dirname(join(directory, path)), { recursive: true });
    writeFileSync(join(directory, path), text);
  }
}

/** Runs Node in `directory`. `output` is its standard output, followed by its standard error. */
export function runNode(directory: string, ...args: string[]): { status: number | null; output: string } {
  const { status, stdout, stderr } = spawnSync(process.execPath, args, {
    cwd: directory,
    encoding: 'utf8',
    timeout: PROCESS_TIMEOUT_MS,
  });
  return { status, output: stdout + stderr };
}

/** Returns the compiler's diagnostics for `files` and the declaration files that they import, or '' if there are none. */
export function getTypeErrors(directory: string, files: string[], options: object): string {
  const compilerOptions = { strict: true, noEmit: true, skipLibCheck: false, target: 'es2022', ...options };
  writeFiles(directory, { 'tsconfig.check.json': JSON.stringify({ compilerOptions, files }) });
  const compiler = join(REPOSITORY_ROOT, 'node_modules/typescript/bin/tsc');
  const { status, output } = runNode(directory, compiler, '-p', 'tsconfig.check.json');
  return status === 0 ? output : output || 'tsc failed';
}

/** Returns the fenced code blocks of a Markdown text that are in one of `languages`. */
export function findCodeBlocks(text: string, ...languages: string[]): { language: string; code: string }[] {
  return [...text.matchAll(/^```(\w+)\n(.*?)^```/gms)]
    .map(([, language, code]) => ({ language: language!, code: code! }))
    .filter((block) => languages.includes(block.language));
}

/** Lists the files of the working tree, committed or not, except those that git ignores. */
export function listRepositoryFiles(): string[] {
  const listing = execFileSync('git', ['ls-files', '-z', '--cached', '--others', '--exclude-standard'], {
    cwd: REPOSITORY_ROOT,
    encoding: 'utf8',
  });
  return listing.split('\0').filter((file) => file && existsSync(join(REPOSITORY_ROOT, file)));
}

/** Reads a directory of API reports, by entry name. */
export function readApiReports(directory: string): Record<string, string> {
  return Object.fromEntries(
    readdirSync(directory).map((file) => [file.split('.')[0], readFileSync(join(directory, file), 'utf8')]),
  );
}

/** Generates the API reports of the packed package, by entry name. */
export function generateApiReports(): Record<string, string> {
  const buildDirectory = join(dirname(getPackedTarball()), 'dist');
  const reportDirectory = createTemporaryDirectory();
  execFileSync(process.execPath, [join(REPOSITORY_ROOT, 'scripts/api-reports.ts'), buildDirectory, reportDirectory]);
  return readApiReports(reportDirectory);
}
