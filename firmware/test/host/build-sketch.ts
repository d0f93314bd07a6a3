import { execFile } from 'node:child_process';
import { createHash, randomUUID } from 'node:crypto';
import { existsSync, mkdirSync, readdirSync, renameSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';

const SHIMS_DIRECTORY = join(__dirname, '../shims');
const OUTPUT_DIRECTORY = join(__dirname, '../../../build/host');
const SANITIZERS = ['-fsanitize=address,undefined,float-cast-overflow', '-fno-sanitize-recover=all'];
// The C++ standard that the boards' own toolchains use.
const FLAGS = ['-x', 'c++', '-std=gnu++14', '-g1', '-Wall', '-Wextra', '-Werror', ...SANITIZERS];

const PLATFORMS = {
  arduino: { header: 'Arduino.h', shims: ['host', 'arduino', 'arduino-ble', 'sensors'] },
  particle: { header: 'Particle.h', shims: ['host', 'particle'] },
};

export interface SketchOptions {
  /**
   * The directory whose .ino and .cpp files are compiled. No prototypes are generated, so define each function before
   * its first use.
   */
  directory: string;
  platform: keyof typeof PLATFORMS;
  /**
   * Directories of libraries and extra shims. They precede the standard shims on the include path, and their .cpp files
   * are compiled.
   */
  libraries?: readonly string[];
  /** Macros for the sketch and `libraries`. */
  defines?: Readonly<Record<string, string | number>>;
}

async function runCompiler(args: string[]): Promise<string> {
  return (await promisify(execFile)('g++', args, { maxBuffer: 2 ** 26 })).stdout;
}

/**
 * Runs the compiler unless its output is cached, and returns the output's path. The file is named by a hash of `args`
 * and `input`, and is renamed into place so that parallel tests never see a partial file.
 */
async function compileCached(args: string[], input = ''): Promise<string> {
  const path = join(
    OUTPUT_DIRECTORY,
    createHash('sha256').update(args.join('\0')).update(input).digest('hex').slice(0, 24),
  );
  if (existsSync(path)) return path;
  const temporaryPath = `${path}.${randomUUID()}`;
  await runCompiler([...args, '-o', temporaryPath]);
  renameSync(temporaryPath, path);
  return path;
}

function listSources(directory: string): string[] {
  return readdirSync(directory)
    .filter((name) => /\.(ino|cpp)$/.test(name))
    .map((name) => join(directory, name));
}

/** Compiles a sketch for the host, and returns the executable's path. Rejects with the compiler's messages. */
export async function buildSketch({
  directory,
  platform,
  libraries = [],
  defines = {},
}: SketchOptions): Promise<string> {
  mkdirSync(OUTPUT_DIRECTORY, { recursive: true });
  const { header } = PLATFORMS[platform];
  const shims = PLATFORMS[platform].shims.map((name) => join(SHIMS_DIRECTORY, name));
  const shimFlags = shims.map((path) => `-I${path}`);
  const sketchFlags = [
    ...Object.entries(defines).map(([name, value]) => `-D${name}=${value}`),
    ...libraries.map((path) => `-I${path}`),
    ...shimFlags,
  ];

  const objects: string[] = [];
  for (const source of [directory, ...libraries, ...shims].flatMap(listSources)) {
    const implicitIncludes = source.endsWith('.ino') ? ['-include', header] : [];
    const args = [
      ...FLAGS,
      ...(source.startsWith(SHIMS_DIRECTORY) ? shimFlags : sketchFlags),
      ...implicitIncludes,
      source,
    ];
    objects.push(await compileCached(['-c', ...args], await runCompiler(['-E', ...args])));
  }
  return compileCached([...SANITIZERS, ...objects]);
}
