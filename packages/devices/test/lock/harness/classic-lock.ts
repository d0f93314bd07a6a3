import { BeanController } from './bean-controller.ts';

const STX = 2;
const ETX = 3;
const SERIAL_BUFFER_BYTES = 68;
const FRAME_DURATION_MS = 21;

const delay = (ms: number): Promise<void> => new Promise((resolve) => setTimeout(resolve, ms));

/** A model of the classic firmware, including its bugs. It requires fake timers. */
export class ClassicLock extends BeanController {
  openCount = 0;
  isOpen = false;
  readonly #password: string;
  readonly #closedReply: string;
  readonly #input: number[] = [];
  #state: 'idle' | 'collecting' | 'full' = 'idle';
  #buffer = '';
  #isBusy = false;

  constructor(password: string, closedReply: 'Closed' | 'Close' = 'Closed') {
    super();
    this.#password = password;
    this.#closedReply = closedReply;
    this.onSerialData = (bytes) => {
      this.#input.push(...bytes.subarray(0, SERIAL_BUFFER_BYTES - this.#input.length));
      if (!this.#isBusy) void this.#loop();
    };
  }

  async #loop(): Promise<void> {
    this.#isBusy = true;
    await delay(25);
    while (this.#input.length > 0) await this.#parseByte(this.#input.shift()!);
    this.#isBusy = false;
  }

  async #parseByte(byte: number): Promise<void> {
    const state = this.#state;
    if (byte === STX) {
      this.#state = 'collecting';
      if (state !== 'full') this.#buffer = '';
      if (state !== 'idle') await this.#println('Error');
    } else if (byte === ETX) {
      this.#state = 'idle';
      if (state === 'full' && this.#buffer === this.#password) await this.#open();
      else if (state !== 'idle') await this.#println('No');
    } else if (state === 'collecting') {
      this.#buffer += String.fromCharCode(byte);
      if (this.#buffer.length === this.#password.length) this.#state = 'full';
    } else {
      this.#state = 'idle';
    }
  }

  /** Blocks the main loop while the lock is open, so input accumulates in the serial buffer. */
  async #open(): Promise<void> {
    await this.#println('OK');
    this.openCount++;
    this.isOpen = true;
    await delay(10_000);
    this.isOpen = false;
    await this.#println(this.#closedReply);
  }

  async #println(text: string): Promise<void> {
    for (const frame of [text, '\r', '\n']) {
      this.sendSerialData(Buffer.from(frame));
      await delay(FRAME_DURATION_MS);
    }
  }
}
