import { AsyncLocalStorage } from 'node:async_hooks';
import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { existsSync, mkdtempSync, readFileSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Project, installPackage } from '../../../../test-support/installed-package.ts';
import { bundlePreload } from '../../../transport-noble/test/harness/bundle.ts';
import type { AdapterFault, DeviceName, FixtureConfig } from './child-fixture.ts';

export interface RunResult {
  /** As a shell reports it: 128 plus the signal's number if a signal terminated the process. */
  exitCode: number;
  stdout: string;
  stderr: string;
}

/** `stdout` and `stderr` have the output so far. */
export interface RunningProcess extends Omit<RunResult, 'exitCode'> {
  child: ChildProcessWithoutNullStreams;
  result: Promise<RunResult>;
}

export interface RunOptions {
  env?: Record<string, string>;
  input?: string | Uint8Array;
}

/** A string is split at its spaces. */
type Arguments = string | string[];

/** The state of one test. */
interface TestCase {
  directory: string;
  fixtureConfig: FixtureConfig;
  processes: RunningProcess[];
}

const WAIT_TIMEOUT_MS = 25_000;
const POLL_INTERVAL_MS = 25;

const splitArguments = (args: Arguments): string[] => (typeof args === 'string' ? args.split(' ') : args);

export function parseJsonLines(text: string): any[] {
  return text.split('\n').flatMap((line) => (line === '' ? [] : [JSON.parse(line)]));
}

/** @param describeState - Adds context to the timeout error. */
export async function waitUntil(condition: () => unknown, describeState: () => string = () => ''): Promise<void> {
  const deadline = performance.now() + WAIT_TIMEOUT_MS;
  while (!condition()) {
    if (performance.now() > deadline) {
      throw new Error(`Timed out after ${WAIT_TIMEOUT_MS} ms waiting for ${condition}\n${describeState()}`);
    }
    await sleep(POLL_INTERVAL_MS);
  }
}

async function killProcesses({ processes }: TestCase): Promise<void> {
  for (const { child, result } of processes.splice(0)) {
    child.kill('SIGKILL');
    await result;
  }
}

/**
 * Runs the installed CLI, with a new working directory and config directory for each test. No test can reach a real
 * adapter: either noble is not installed, or `noblePackage` is installed and connected to a virtual controller.
 */
export class CliHarness {
  project!: Project;
  #preloadPath?: string;
  #sequentialCase!: TestCase;
  readonly #concurrentCases = new AsyncLocalStorage<TestCase>();

  constructor(noblePackage?: '@stoprocent/noble' | '@abandonware/noble') {
    beforeAll(() => {
      this.project = installPackage(noblePackage ? [noblePackage] : []);
      this.#preloadPath = noblePackage && bundlePreload(join(__dirname, 'child-fixture.ts'), this.project.directory);
    }, 300_000);
    beforeEach(() => {
      this.#sequentialCase = this.#createCase();
    });
    afterEach(() => killProcesses(this.#sequentialCase));
  }

  get #currentCase(): TestCase {
    return this.#concurrentCases.getStore() ?? this.#sequentialCase;
  }

  #createCase(): TestCase {
    return {
      directory: mkdtempSync(join(this.project.directory, 'case-')),
      fixtureConfig: { devices: [] },
      processes: [],
    };
  }

  /** Wraps the body of a `test.concurrent`, so that it has its own directory, devices and processes. */
  isolateTest(body: () => Promise<void>): () => Promise<void> {
    return () => {
      const testCase = this.#createCase();
      return this.#concurrentCases.run(testCase, body).finally(() => killProcesses(testCase));
    };
  }

  get directory(): string {
    return this.#currentCase.directory;
  }

  get configDirectory(): string {
    return join(this.directory, 'config');
  }

  /** Inherits only PATH, so that none of the user's secrets or settings affect a test. */
  get env(): Record<string, string> {
    return {
      PATH: process.env.PATH!,
      HOME: this.directory,
      BLUEPROXY_CONFIG_DIR: this.configDirectory,
      DBUS_SYSTEM_BUS_ADDRESS: `unix:path=${join(this.directory, 'no-bus')}`,
      FIXTURE_CONFIG: JSON.stringify(this.#currentCase.fixtureConfig),
      FIXTURE_LOG: join(this.directory, 'fixture.log'),
      // Shortens the startup of every process after the first.
      NODE_COMPILE_CACHE: join(this.project.directory, 'compile-cache'),
      NODE_OPTIONS: this.#preloadPath ? `--require ${JSON.stringify(this.#preloadPath)}` : '',
    };
  }

  /** Returns the lines that the virtual devices have logged so far. */
  readDeviceLog(): string[] {
    const path = this.env.FIXTURE_LOG!;
    return existsSync(path) ? readFileSync(path, 'utf8').trimEnd().split('\n') : [];
  }

  /** Sets the virtual devices, and any adapter fault, for the processes that start afterwards. */
  setDevices(devices: DeviceName[], fault?: AdapterFault): void {
    this.#currentCase.fixtureConfig = { devices, fault };
  }

  /** Writes a file in the working directory, and returns `name`. */
  writeFile(name: string, contents: string | Uint8Array): string {
    writeFileSync(join(this.directory, name), contents);
    return name;
  }

  start(args: Arguments, { env, input = '' }: RunOptions = {}): RunningProcess {
    const child = spawn(this.project.bin, splitArguments(args), { cwd: this.directory, env: { ...this.env, ...env } });
    const { promise: result, resolve } = Promise.withResolvers<RunResult>();
    const running: RunningProcess = { child, result, stdout: '', stderr: '' };
    child.on('close', (code, signal) => {
      resolve({ exitCode: code ?? 128 + constants.signals[signal!], stdout: running.stdout, stderr: running.stderr });
    });
    for (const stream of ['stdout', 'stderr'] as const) {
      child[stream].setEncoding('utf8').on('data', (text) => {
        running[stream] += text;
      });
    }
    child.stdin.on('error', () => {}).end(input);
    this.#currentCase.processes.push(running);
    return running;
  }

  run(args: Arguments, options?: RunOptions): Promise<RunResult> {
    return this.start(args, options).result;
  }

  runSimulated(args: Arguments, options?: RunOptions): Promise<RunResult> {
    return this.run([...splitArguments(args), '--simulate'], options);
  }
}

export function matchSuccess(stdout: string): RunResult {
  return { exitCode: 0, stdout, stderr: '' };
}

/** Matches a result with no standard output, and one error line that contains `messagePart`. */
export function matchError(exitCode: number, messagePart: string): RunResult {
  const pattern = new RegExp(`^error: [^\n]*${RegExp.escape(messagePart)}[^\n]*\n$`);
  return { exitCode, stdout: '', stderr: expect.stringMatching(pattern) };
}
