// Declares suites that depend on something outside the repository: a system program or a data file.
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';

/** Returns the full path of a program on PATH or in /usr/sbin. */
export function findProgram(name: string): string | undefined {
  const directories = [...(process.env.PATH ?? '').split(delimiter), '/usr/sbin'];
  return directories.map((directory) => join(directory, name)).find((path) => existsSync(path));
}

function skipSuite(name: string, reason: string): void {
  process.stderr.write(`Skipped "${name}": ${reason}\n`);
  // oxlint-disable-next-line jest/no-disabled-tests, jest/expect-expect
  test.skip(`${name} (${reason})`, () => {});
}

function skipSuiteOrFailInCi(name: string, reason: string): void {
  if (!process.env.CI) return skipSuite(name, reason);
  // oxlint-disable-next-line jest/expect-expect
  test(name, () => {
    throw new Error(reason);
  });
}

/**
 * Declares a suite that needs system programs. If one is missing, the suite is skipped, or fails in CI.
 * @param programs - The Debian packages that provide each program, by program name.
 */
export function describeWithPrograms(programs: Record<string, string>, name: string, body: () => void): void {
  const missingPrograms = Object.keys(programs).filter((program) => !findProgram(program));
  if (missingPrograms.length === 0) return describe(name, body);
  const packages = missingPrograms.map((program) => programs[program]).join(' ');
  skipSuiteOrFailInCi(name, `needs ${missingPrograms.join(', ')}; run: sudo apt-get install ${packages}`);
}

/**
 * Declares a suite that reads `file` from the directory that the environment variable `variable` names. If the variable
 * is unset the suite is skipped, in CI too, because a fork has no such directory. A missing file fails in CI.
 */
export function describeWithFile(variable: string, file: string, name: string, body: (path: string) => void): void {
  const directory = process.env[variable];
  const reason = `set ${variable} to a directory that contains ${file}`;
  if (!directory) return skipSuite(name, reason);
  const path = join(directory, file);
  if (!existsSync(path)) return skipSuiteOrFailInCi(name, reason);
  describe(name, () => body(path));
}

/** Declares a suite that reads a file of external test vectors. */
export function describeWithVectors(file: string, name: string, body: (path: string) => void): void {
  describeWithFile('BLUEPROXY_VECTORS', file, name, body);
}
