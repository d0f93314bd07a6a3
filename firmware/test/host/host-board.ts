// Runs a sketch on the host, with sanitizers and a virtual clock, so that tests can use it through the real proxies.
//
//   describeWithPrograms({ 'g++': 'g++' }, 'my sketch', () => {
//     let program;
//     beforeAll(async () => {
//       program = await buildSketch({ directory, platform: 'arduino', libraries: [myShims], defines: { A: 1 } });
//     }, BUILD_TIMEOUT_MS);
//     test('...', async () => {
//       const board = await HostBoard.start(program, { variables: { sensor: 'hts221' } });
//       const central = new CentralManagerProxy(board.createTransport());
//       await new LedProxy(central.peripheral(board.id)).set(true);
//       expect(board.getPinState(13)).toBe('high');
//       await central.close();
//       await board.stop(); // rejects if a sanitizer reported an error
//     });
//   });
//
// ./use-sketch.ts implements this setup and teardown for a suite.
//
// The clock advances only in `run`, `skip` and `runUntilSettled`, and by `stepMs` after each BLE operation. An
// iteration of loop() takes 1 ms. Wrap a call in `runUntilSettled` if the sketch needs more than one step to respond.
//
// A custom shim is a directory in `libraries` that includes "host.h". That header provides the clock, `cutPower` and
// the variables. Variables are shared with the test and survive a reboot, so use them for flash contents and faults.

import type { Transport } from 'blueproxy';
import { BoardBleStack } from './board-ble-stack.ts';
import { BoardTransport } from './board-transport.ts';
import { SketchProcess } from './sketch-process.ts';

export { buildSketch } from './build-sketch.ts';

/** An uncached build takes several seconds, and much longer on a busy machine. */
export const BUILD_TIMEOUT_MS = 300_000;
/** The value at which `millis()` wraps around to 0. */
export const MILLIS_WRAP_MS = 2 ** 32;

export type PinState = 'input' | 'low' | 'high';
type Variable = string | number | boolean;

export interface BoardOptions {
  variables?: Readonly<Record<string, Variable>>;
  /** The value of `millis()` at each boot. Default: 0. */
  millis?: number;
  /** How long the sketch runs before `start` or `reboot` resolves, in milliseconds. Default: 200. */
  bootMs?: number;
}

export class HostBoard {
  readonly id = '0200000000b0';
  /** All pin changes, across reboots. A power loss changes every pin to an input. */
  readonly pinChanges: { at: number; pin: number; state: PinState }[] = [];
  /** The sketch's serial output. */
  serial = '';
  /** The board's clock in milliseconds: `millis()` without wraparound. */
  now = 0;
  /**
   * How long the sketch runs after each BLE operation. If 0, writes without response accumulate until the next poll.
   */
  stepMs = 30;

  readonly #program: string;
  readonly #options: BoardOptions;
  readonly #variables = new Map<string, string>();
  readonly #stack = new BoardBleStack();
  #process?: SketchProcess;

  private constructor(program: string, options: BoardOptions) {
    this.#program = program;
    this.#options = options;
    for (const [name, value] of Object.entries(options.variables ?? {})) this.set(name, value);
  }

  static async start(program: string, options: BoardOptions = {}): Promise<HostBoard> {
    const board = new HostBoard(program, options);
    await board.reboot();
    return board;
  }

  /** Creates a transport that has this board in range, for one `CentralManagerProxy`. */
  createTransport({ mtu = 23 } = {}): Transport {
    return new BoardTransport(this, this.#stack, mtu);
  }

  /** True if the sketch has started advertising. */
  get isAdvertising(): boolean {
    return this.#stack.advertisement !== undefined;
  }

  getPinState(getPinState: number): PinState {
    return this.pinChanges.findLast((change) => change.pin === getPinState)?.state ?? 'input';
  }

  get(name: string): string | undefined {
    return this.#variables.get(name);
  }

  set(name: string, value: Variable): void {
    this.#variables.set(name, String(value));
    this.#process?.send(`set ${name} ${value}`);
  }

  async run(ms: number): Promise<void> {
    await this.#process?.run(ms);
  }

  /** Advances the clock without running loop(), which makes long intervals cheap, and then runs one step. */
  async skip(ms: number): Promise<void> {
    this.#process?.send(`skip ${Math.round(ms * 1000)}`);
    await this.run(this.stepMs);
  }

  /** Runs the sketch until `promise` settles, and returns its result. Throws after `limitMs` on the board's clock. */
  async runUntilSettled<T>(promise: Promise<T>, limitMs = 120_000): Promise<T> {
    const sliceMs = 20;
    const status = { isSettled: false };
    const markSettled = (): void => {
      status.isSettled = true;
    };
    promise.then(markSettled, markSettled);
    for (let elapsedMs = 0; !status.isSettled; elapsedMs += sliceMs) {
      if (elapsedMs > limitMs) throw new Error(`The promise is still pending after ${limitMs} ms on the board's clock`);
      await this.run(sliceMs);
    }
    return promise;
  }

  /** Simulates a link loss, as when the central goes out of range. */
  async dropLink(): Promise<void> {
    this.#stack.loseLink();
    await this.run(this.stepMs);
  }

  /** Power-cycles the board. Only the variables survive. */
  async reboot(): Promise<void> {
    await this.stop();
    const process = new SketchProcess(this.#program, (ms, kind, args) => this.#handleReport(ms, kind, args));
    this.#process = process;
    this.#stack.process = process;
    process.ended.catch(() => this.#handlePowerLoss());
    for (const [name, value] of this.#variables) this.set(name, value);
    process.send(`skip ${(this.#options.millis ?? 0) * 1000}`);
    await this.run(this.#options.bootMs ?? 200);
  }

  /** Powers the board off. Rejects if the sketch has crashed. */
  async stop(): Promise<void> {
    const process = this.#process;
    this.#process = undefined;
    await process?.kill();
    this.#handlePowerLoss();
  }

  #handlePowerLoss(): void {
    this.#stack.powerOff();
    for (const { pin } of [...this.pinChanges]) {
      if (this.getPinState(pin) !== 'input') this.pinChanges.push({ at: this.now, pin, state: 'input' });
    }
  }

  #handleReport(ms: number, kind: string, args: string[]): void {
    this.now = ms;
    const [first = '', ...rest] = args;
    if (kind === 'pin') this.pinChanges.push({ at: ms, pin: Number(first), state: rest[0] as PinState });
    else if (kind === 'serial') this.serial += Buffer.from(first, 'hex').toString();
    else if (kind === 'set') this.#variables.set(first, rest.join(' '));
    else if (kind === 'off') this.#handlePowerLoss();
    else this.#stack.handleReport(kind, args);
  }
}
