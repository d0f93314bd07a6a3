import { type ChildProcessWithoutNullStreams, execFile, spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFileSync, readdirSync } from 'node:fs';
import { join } from 'node:path';
import { createInterface } from 'node:readline';
import { promisify } from 'node:util';
import { frameMessage } from '../../../../packages/devices/test/lock/harness/wire.ts';
import { LIBRARY_DIRECTORY, computeDigest, createCachedDirectory } from './build-directory.ts';

const FLAGS = ['-std=gnu++14', '-Wall', '-Wextra', '-Werror', '-fsanitize=address,undefined', '-fno-sanitize-recover'];

export const EEPROM = { pages: 64, slots: 1 };
export const FLASH = { pages: 2, slots: 256 };

export type RawSecret = { password: string } | { key: Uint8Array };

// console.cpp reads whitespace-separated arguments, so an argument cannot be empty.
const toHexArgument = (bytes: Uint8Array): string => Buffer.from(bytes).toString('hex') || '-';

/** Runs the C++ lock library without a sketch, with sanitizers and a manually advanced clock. */
export class LockConsole {
  /** The index of each slot that was written, in order. */
  writtenSlots: number[] = [];
  isOpen = false;
  openCount = 0;
  readonly #child: ChildProcessWithoutNullStreams;
  readonly #lines: AsyncIterator<string>;
  readonly #ended: Promise<unknown>;
  #stderr = '';

  private constructor(program: string) {
    this.#child = spawn(program, { env: { ASAN_OPTIONS: 'detect_leaks=0' } });
    this.#child.stderr.on('data', (chunk) => (this.#stderr += chunk));
    this.#child.stdin.on('error', () => {});
    this.#lines = createInterface({ input: this.#child.stdout })[Symbol.asyncIterator]();
    this.#ended = once(this.#child, 'close');
  }

  static async start(): Promise<LockConsole> {
    const files = [
      join(__dirname, 'console.cpp'),
      ...readdirSync(LIBRARY_DIRECTORY).map((name) => join(LIBRARY_DIRECTORY, name)),
    ];
    const sources = files.filter((file) => file.endsWith('.cpp'));
    const directory = await createCachedDirectory(
      `console-${computeDigest(...files.map((file) => readFileSync(file)))}`,
      (cwd) => promisify(execFile)('g++', [...FLAGS, `-I${LIBRARY_DIRECTORY}`, ...sources, '-o', 'console'], { cwd }),
    );
    return new LockConsole(join(directory, 'console'));
  }

  /** Creates a new lock with erased storage. */
  async reset(secret: RawSecret, { pages, slots } = EEPROM, clock = 0): Promise<void> {
    const text = 'key' in secret ? toHexArgument(secret.key) : secret.password;
    await this.runCommand(
      `new ${pages} ${slots} ${Number('key' in secret)} ${clock} ${toHexArgument(Buffer.from(text))}`,
    );
    this.writtenSlots = [];
    this.isOpen = false;
    this.openCount = 0;
  }

  send(bytes: Uint8Array): Promise<string[]> {
    return this.runCommand(`send ${toHexArgument(bytes)}`);
  }

  async sendRequest(body: string): Promise<string> {
    return (await this.send(frameMessage(body))).join('|');
  }

  async computeHmac(key: Uint8Array, message: Uint8Array): Promise<string> {
    return (await this.runCommand(`hmac ${toHexArgument(key)} ${toHexArgument(message)}`)).join();
  }

  /** Runs a command of console.cpp, and returns the lock's replies. */
  async runCommand(line: string): Promise<string[]> {
    this.#child.stdin.write(`${line}\n`);
    const replies: string[] = [];
    for (;;) {
      const { value, done } = await this.#lines.next();
      if (done) throw await this.#ended.then(() => new Error(`The lock crashed\n${this.#stderr}`));
      if (value === '.') return replies;
      if (value.startsWith('write ')) {
        this.writtenSlots.push(Number(value.slice('write '.length)));
      } else if (value.startsWith('relay ')) {
        this.isOpen = value === 'relay on';
        if (this.isOpen) this.openCount++;
      } else {
        replies.push(value);
      }
    }
  }

  async stop(): Promise<void> {
    this.#child.stdin.end();
    await this.#ended;
  }
}
