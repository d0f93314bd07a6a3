import * as avr from 'avr8js';
import {
  BEAN_MESSAGE_ID,
  type BeanMessage,
  splitIntoChunks,
} from '../../../../packages/devices/src/lock/bean-framing.ts';
import { BeanController } from '../../../../packages/devices/test/lock/harness/bean-controller.ts';
import { encodeUartFrame, createUartDecoder } from './bean-uart.ts';

const CYCLES_PER_MS = 8000;
const RAM_START = 0x100;
const RAM_BYTES = 2048;
const RAM_FILL_BYTE = 0xa5;
const RELAY_BIT = 6;
const SLEEP_BIT = 3;
const SET_LED = 0x2001;
const SLEEP_REQUEST = 0x3000;
const RETI = 0x9518;
const SLEEP = 0x9588;
/** The delay between a wake-up and the first byte of the data that caused it. */
const WAKE_DELAY_MS = 5;
/** Erasing and writing one byte take 3.3 ms in total. */
const EEPROM_TIMING = { eraseCycles: 13_200, writeCycles: 13_200 };

/** Emulates a Bean: its ATmega328p runs in avr8js, and its Bluetooth controller and sleep line are simulated. */
export class EmulatedBean {
  readonly controller = new BeanController();
  readonly eeprom = new avr.EEPROMMemoryBackend(1024);
  /** The simulated time in milliseconds. Unlike `millis()`, it advances while the CPU sleeps. */
  now = 0;
  sleepTimeMs = 0;
  /** The intervals during which the relay pin was low. */
  readonly openIntervals: { from: number; until?: number }[] = [];
  readonly serialFrames: string[] = [];
  readonly colours: number[][] = [];

  readonly #flash = new Uint16Array(16_384);
  #cpu!: avr.CPU;
  #port!: avr.AVRIOPort;
  #uart!: avr.AVRUSART;
  #input: number[] = [];
  #inputReadyAt = 0;
  #wakeAt: number | undefined;
  #isAsleep = false;

  constructor(binary: Uint8Array) {
    new Uint8Array(this.#flash.buffer).set(binary);
    this.controller.onSerialData = (bytes) => this.send(bytes);
    this.powerCycle();
  }

  powerCycle(): void {
    this.#setRelay(false);
    const cpu = new avr.CPU(this.#flash, RAM_BYTES);
    this.#cpu = cpu;
    cpu.data.fill(RAM_FILL_BYTE, RAM_START);
    new avr.AVRTimer(cpu, avr.timer0Config);
    new avr.AVREEPROM(cpu, this.eeprom, { ...avr.eepromConfig, ...EEPROM_TIMING });
    const port = new avr.AVRIOPort(cpu, avr.portDConfig);
    this.#port = port;
    port.addListener(() => this.#setRelay(port.pinState(RELAY_BIT) === avr.PinState.Low));
    this.#uart = new avr.AVRUSART(cpu, avr.usart0Config, CYCLES_PER_MS * 1000);
    // avr8js clears the data-register-empty flag when it enters that interrupt. The real chip does not, and the Bean
    // core depends on that.
    (this.#uart as unknown as { UDRE: { constant: boolean } }).UDRE.constant = true;
    this.#uart.onByteTransmit = createUartDecoder((frame) => this.#handleFrame(frame));
    this.#input = [];
    this.#wake();
  }

  get isRelayPinHigh(): boolean {
    return this.#port.pinState(RELAY_BIT) === avr.PinState.High;
  }

  /** Returns the peak stack use since power-on, measured by how much of the RAM above static data was overwritten. */
  getMaxStackBytes(staticRamBytes: number): number {
    const free = this.#cpu.data.subarray(RAM_START + staticRamBytes);
    return free.length - free.findIndex((byte) => byte !== RAM_FILL_BYTE);
  }

  /** Sends serial data to the sketch, and wakes it up. */
  send(bytes: Uint8Array): void {
    if (this.#wakeAt !== undefined) this.#wake();
    for (const payload of splitIntoChunks(bytes, 64))
      this.#input.push(...encodeUartFrame({ id: BEAN_MESSAGE_ID.serial, payload }));
  }

  run(ms: number): void {
    for (const end = this.now + ms; this.now < end; this.now++) {
      if (this.#wakeAt !== undefined && this.now >= this.#wakeAt) this.#wake();
      if (this.#isAsleep) this.sleepTimeMs++;
      else for (let slice = 0; slice < 10 && !this.#isAsleep; slice++) this.#runSlice();
    }
  }

  /** Runs the Bean until `promise` settles. */
  async runUntilSettled<T>(promise: Promise<T>, limitMs = 60_000): Promise<T> {
    const status = { isSettled: false };
    const markSettled = (): void => {
      status.isSettled = true;
    };
    promise.then(markSettled, markSettled);
    const deadline = this.now + limitMs;
    while (!status.isSettled) {
      if (this.now > deadline) throw new Error(`The promise is still pending after ${limitMs} ms on the Bean's clock`);
      this.run(10);
      await new Promise(setImmediate);
    }
    return promise;
  }

  #runSlice(): void {
    const cpu = this.#cpu;
    const { avrInstruction } = avr;
    const [nextByte] = this.#input;
    if (nextByte !== undefined && this.now >= this.#inputReadyAt && this.#uart.writeByte(nextByte)) this.#input.shift();
    // Slices end at fixed multiples, so that the excess cycles of their last instructions do not accumulate.
    const sliceCycles = CYCLES_PER_MS / 10;
    for (const end = (Math.floor(cpu.cycles / sliceCycles) + 1) * sliceCycles; cpu.cycles < end;) {
      const opcode = cpu.progMem[cpu.pc];
      avrInstruction(cpu);
      // avr8js ignores SLEEP. The real chip stops its clocks until the controller lowers the sleep line.
      if (opcode === SLEEP && this.#wakeAt !== undefined) {
        this.#isAsleep = true;
        break;
      }
      // The real chip executes one instruction between interrupts. Otherwise the wake-up interrupt starves the sketch.
      if (opcode !== RETI) cpu.tick();
    }
  }

  #wake(): void {
    this.#wakeAt = undefined;
    this.#isAsleep = false;
    this.#inputReadyAt = this.now + WAKE_DELAY_MS;
    this.#port.setPin(SLEEP_BIT, false);
  }

  #setRelay(isOn: boolean): void {
    const last = this.openIntervals.at(-1);
    const wasOn = last !== undefined && last.until === undefined;
    if (isOn && !wasOn) this.openIntervals.push({ from: this.now });
    if (!isOn && wasOn) last.until = this.now;
  }

  #handleFrame({ id, payload }: BeanMessage): void {
    if (id === SET_LED) this.colours.push([...payload]);
    if (id === BEAN_MESSAGE_ID.serial) {
      this.serialFrames.push(Buffer.from(payload).toString());
      this.controller.sendSerialData(payload);
    }
    if (id === SLEEP_REQUEST) {
      // If input is pending, the controller raises the sleep line only briefly.
      this.#wakeAt = this.now + (this.#input.length > 0 ? 3 : Buffer.from(payload).readUInt32LE());
      this.#port.setPin(SLEEP_BIT, true);
    }
  }
}
