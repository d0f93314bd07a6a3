import { execFile } from 'node:child_process';
import { createHash } from 'node:crypto';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { LIBRARY_DIRECTORY, computeDigest, createCachedDirectory, prepareSketchDirectory } from './build-directory.ts';

export const AVR_PROGRAMS = { 'avr-g++': 'gcc-avr avr-libc' };

// Only the Arduino core is extracted from this package. None of its scripts is run.
const SDK = 'bean-sdk@0.6.4';
const SDK_SHA512 = 'ifqpAp+VhPIOXJXM7XNlmSBnp+m1z57ZmExa/knFGtpEg8fY7GnO7tuvt02SkoMARDTLfZ1CrcsOoiDCFPIxJA==';
const CORE_IN_SDK = 'package/build/resources/bean-arduino-core-2.0.3/hardware/LightBlue-Bean/bean/avr';

// These flags match the core's platform.local.txt, whose compiler defaults to C++98.
const TARGET_FLAGS = ['-mmcu=atmega328p', '-Os'];
const DEFINES = ['-DF_CPU=8000000L', '-DARDUINO=10607', '-DARDUINO_AVR_UNO', '-DARDUINO_ARCH_AVR'];
const COMPILE_FLAGS = [...TARGET_FLAGS, ...DEFINES, '-c', '-ffunction-sections', '-fdata-sections'];
const CPP_FLAGS = ['-x', 'c++', '-std=gnu++98', '-fno-exceptions', '-fno-threadsafe-statics'];

export interface BeanFirmware {
  binary: Buffer;
  flashBytes: number;
  staticRamBytes: number;
}

async function runProgram(cwd: string, program: string, ...args: string[]): Promise<string> {
  return (await promisify(execFile)(program, args, { cwd })).stdout;
}

function listFiles(directory: string, pattern: RegExp): string[] {
  return readdirSync(directory)
    .filter((name) => pattern.test(name))
    .map((name) => join(directory, name));
}

function getIncludeFlags(coreDirectory: string): string[] {
  return ['cores/bean', 'variants/bean', 'libraries/EEPROM'].map((path) => `-I${join(coreDirectory, path)}`);
}

function buildCore(): Promise<string> {
  return createCachedDirectory(`bean-core-${computeDigest(SDK, ...COMPILE_FLAGS, ...CPP_FLAGS)}`, async (directory) => {
    await runProgram(
      directory,
      'npm',
      'pack',
      SDK,
      '--ignore-scripts',
      '--prefer-offline',
      '--pack-destination',
      directory,
    );
    const [tarball = ''] = listFiles(directory, /\.tgz$/);
    if (createHash('sha512').update(readFileSync(tarball)).digest('base64') !== SDK_SHA512) {
      throw new Error(`The tarball of ${SDK} does not have the expected checksum`);
    }
    await runProgram(
      directory,
      'tar',
      'xzf',
      tarball,
      `--strip-components=${CORE_IN_SDK.split('/').length}`,
      CORE_IN_SDK,
    );
    const flags = [...COMPILE_FLAGS, ...getIncludeFlags(directory), '-w'];
    await runProgram(directory, 'avr-gcc', ...flags, ...listFiles(join(directory, 'cores/bean'), /\.c$/));
    await runProgram(
      directory,
      'avr-g++',
      ...flags,
      ...CPP_FLAGS,
      ...listFiles(join(directory, 'cores/bean'), /\.cpp$/),
    );
    await runProgram(directory, 'avr-ar', 'rcs', 'core.a', ...listFiles(directory, /\.o$/));
  });
}

/** Builds the Bean sketch with `secretFile` as the text of lock_secret.h. Rejects with the compiler's messages. */
export async function buildBean(secretFile: string | undefined): Promise<BeanFirmware> {
  const coreDirectory = await buildCore();
  const sketch = join(await prepareSketchDirectory('lock-bean', secretFile), 'lock-bean.ino');
  const flags = [...COMPILE_FLAGS, ...CPP_FLAGS, `-I${LIBRARY_DIRECTORY}`];
  const librarySources = listFiles(LIBRARY_DIRECTORY, /./).map((file) => readFileSync(file));
  const outputDirectory = await createCachedDirectory(
    `bean-${computeDigest(coreDirectory, sketch, ...librarySources)}`,
    async (directory) => {
      await runProgram(
        directory,
        'avr-g++',
        ...flags,
        '-Wall',
        '-Wextra',
        '-Werror',
        ...listFiles(LIBRARY_DIRECTORY, /\.cpp$/),
      );
      // Warnings are disabled because the core's headers produce some.
      await runProgram(
        directory,
        'avr-g++',
        ...flags,
        ...getIncludeFlags(coreDirectory),
        '-w',
        '-include',
        'Arduino.h',
        sketch,
      );
      const objects = [...listFiles(directory, /\.o$/), join(coreDirectory, 'core.a')];
      await runProgram(directory, 'avr-gcc', ...TARGET_FLAGS, '-Wl,--gc-sections', ...objects, '-lm', '-o', 'lock.elf');
      await runProgram(directory, 'avr-objcopy', '-O', 'binary', '-R', '.eeprom', 'lock.elf', 'lock.bin');
    },
  );
  const [text = 0, data = 0, bss = 0] = (await runProgram(outputDirectory, 'avr-size', 'lock.elf'))
    .match(/\d+/g)!
    .map(Number);
  return {
    binary: readFileSync(join(outputDirectory, 'lock.bin')),
    flashBytes: text + data,
    staticRamBytes: data + bss,
  };
}
