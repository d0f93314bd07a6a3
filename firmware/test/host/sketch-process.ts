import { type ChildProcessWithoutNullStreams, spawn } from 'node:child_process';
import { createInterface } from 'node:readline';

export type ReportListener = (ms: number, kind: string, args: string[]) => void;

/** One run of a compiled sketch, from power-on to power-off. Its counterpart is ../shims/host/host.cpp. */
export class SketchProcess {
  /** Rejects, with the sanitizer's report, if the sketch crashed. */
  readonly ended: Promise<void>;
  readonly #child: ChildProcessWithoutNullStreams;
  #onPause = (): void => {};
  #commandQueue: Promise<void>;

  constructor(program: string, onReport: ReportListener) {
    // LeakSanitizer requires ptrace, which containers often forbid. Firmware never exits, so leaks at exit do not
    // matter.
    const env = { ASAN_OPTIONS: 'detect_leaks=0:detect_stack_use_after_return=1' };
    const child = spawn(program, { env });
    this.#child = child;
    let stderr = '';
    child.stderr.on('data', (chunk) => (stderr += chunk));
    // A broken pipe means that the process has exited, which `ended` reports.
    child.stdin.on('error', () => {});
    createInterface({ input: child.stdout }).on('line', (line) => {
      const [microseconds, kind = '', ...args] = line.split(' ');
      onReport(Number(microseconds) / 1000, kind, args);
      if (kind === 'paused') this.#onPause();
    });
    this.ended = new Promise((resolve, reject) => {
      child.on('error', reject);
      child.on('close', (code, signal) => {
        if (!stderr && (code === 0 || child.killed)) resolve();
        else reject(new Error(`The sketch crashed (${signal ?? code})\n${stderr}`));
      });
    });
    this.#commandQueue = this.#waitForPause();
    this.#commandQueue.catch(() => {});
  }

  /** Sends a command, after all previously requested runs have finished. */
  send(line: string): void {
    this.#commandQueue = this.#commandQueue.then(() => {
      this.#child.stdin.write(`${line}\n`);
    });
    this.#commandQueue.catch(() => {});
  }

  /** Runs the sketch for `ms` milliseconds. With 'await', it pauses as soon as it has responded to a request. */
  run(ms: number, command: 'run' | 'await' = 'run'): Promise<void> {
    this.send(`${command} ${Math.round(ms * 1000)}`);
    this.#commandQueue = this.#commandQueue.then(() => this.#waitForPause());
    return this.#commandQueue;
  }

  kill(): Promise<void> {
    this.#child.kill('SIGKILL');
    return this.ended;
  }

  #waitForPause(): Promise<void> {
    const paused = new Promise<void>((resolve) => {
      this.#onPause = resolve;
    });
    return Promise.race([paused, this.ended]);
  }
}
