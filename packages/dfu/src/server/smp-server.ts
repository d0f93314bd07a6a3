import { BleError, type Bytes, GattServer, type Session, concatBytes, framings } from 'blueproxy';
import { type McubootImage, parseAndVerifyImage, mcubootImage } from '../image.ts';
import {
  COMMANDS,
  type Fields,
  type Header,
  IMAGE_GROUP,
  SMP,
  encodeFields,
  decodeFields,
  getFrameLength,
  encodeFrame,
  parseHeader,
  isNonNegativeInteger,
  isSameCommand,
} from '../messages.ts';
import { RC } from '../results.ts';
import { BufferPool } from './buffer-pool.ts';
import { SmpError, ImageSlots } from './image-slots.ts';

/** The configuration of a simulated device. */
export interface SmpServerOptions {
  /** The MCUboot image that it runs initially. Default: an empty image of version 0.0.0. */
  image?: Uint8Array;
  /** The maximum frame size in bytes. Default: 2048. */
  bufferSize?: number;
  /** The number of frame buffers, one of which is required for the response. Default: 4. */
  bufferCount?: number;
  /** If false, each frame must fit into one packet. Default: true. */
  supportsReassembly?: boolean;
  /** If false, the device does not report its buffers, and returns SMP 1 errors, like old firmware. Default: true. */
  supportsSmpV2?: boolean;
  /** The maximum image size in bytes. Default: 16 MiB. */
  slotSize?: number;
  /** The time to process the first chunk of a new upload, in milliseconds. Default: 0. */
  eraseTime?: number;
  /** The time to process each other chunk, in milliseconds. Default: 0. */
  writeTime?: number;
  /** Simulates the bootloader's signature check. An image for which it returns false is erased. Default: accept all. */
  verifyImage?: (image: McubootImage) => boolean;
  /**
   * Called at each restart, after disconnecting all clients. On the mock, call `device.reboot` here to add downtime.
   */
  onRestart?: () => void;
}

/** Zephyr delays a reset by this long, so that the response can be sent. */
const RESET_DELAY_MS = 250;

const sleep = (ms = 0): Promise<void> | undefined =>
  ms > 0 ? new Promise((resolve) => setTimeout(resolve, ms)) : undefined;

/** Encodes an indefinite-length CBOR map, as Zephyr does. Not every client can decode one. */
function encodeIndefiniteMap(fields: Fields): Bytes {
  return concatBytes(Uint8Array.of(0xbf), encodeFields(fields).subarray(1), Uint8Array.of(0xff));
}

/**
 * Simulates a device with Zephyr's MCUmgr and MCUboot, for testing updates. At a restart it swaps a pending image into
 * the primary slot, and at the next restart it reverts the swap unless the image was confirmed.
 *
 * ```ts
 * import { CentralManagerProxy } from 'blueproxy';
 * import { SmpServer, mcubootImage, updateFirmware } from 'blueproxy/dfu';
 * import { MockTransport } from 'blueproxy/mocks';
 *
 * const server = new SmpServer();
 * const transport = new MockTransport();
 * const peripheral = new CentralManagerProxy(transport).peripheral(transport.add(server).id);
 * await updateFirmware(peripheral, mcubootImage.format({ version: '1.1.0', body: new Uint8Array(5000) }));
 * console.log(server.running.version, server.confirmed);
 * ```
 */
export class SmpServer extends GattServer {
  readonly #options: SmpServerOptions;
  readonly #slots: ImageSlots;
  readonly #buffers: BufferPool;
  readonly #sessions = new Set<Session>();
  #queue: Promise<void> = Promise.resolve();
  #bootCount = 0;

  /**
   * Creates the device.
   * @param options - Its image, buffers, flash timing and protocol features.
   * @throws BleError `invalid-argument` if `image` is invalid, or if `bufferSize`, `bufferCount` or `slotSize` is not
   * an integer of at least 2.
   */
  constructor(options: SmpServerOptions = {}) {
    super({ smp: SMP });
    const { bufferSize = 2048, bufferCount = 4, supportsReassembly = true, slotSize = 2 ** 24 } = options;
    for (const [name, value] of Object.entries({ bufferSize, bufferCount, slotSize })) {
      if (!isNonNegativeInteger(value) || value < 2)
        throw new BleError('invalid-argument', `${name} must be an integer of at least 2, received ${value}`);
    }
    this.#options = options;
    const image = parseAndVerifyImage(options.image ?? mcubootImage.format({ body: new Uint8Array() }));
    this.#slots = new ImageSlots(image, slotSize);
    this.#buffers = new BufferPool(bufferSize, bufferCount, supportsReassembly);
    // The framing is raw because Zephyr's behaviour depends on packet boundaries.
    this.channel({ write: 'smp', notify: 'smp', framing: framings.raw }, (packet, reply, session) => {
      this.#trackSession(session);
      const frame = this.#buffers.addPacket(packet);
      if (frame) this.#enqueueRequest(frame, reply);
    });
  }

  /** The running image. `bytes` is a copy. */
  get running(): McubootImage {
    const { version, hash, bytes } = this.#slots.running;
    return { version, hash, bytes: bytes.slice() };
  }

  /** False while the running image is under test, so that the next restart would revert it. */
  get confirmed(): boolean {
    return this.#slots.isConfirmed;
  }

  /**
   * Simulates a reset or power loss: discards an upload in progress, runs the bootloader and disconnects all clients.
   */
  restart(): void {
    const { verifyImage = () => true, onRestart } = this.#options;
    this.#bootCount++;
    this.#buffers.dropPartialFrame();
    this.#slots.boot(verifyImage);
    for (const session of this.#sessions) session.disconnect?.();
    onRestart?.();
  }

  #trackSession(session: Session): void {
    if (this.#sessions.has(session) || session.signal.aborted) return;
    this.#sessions.add(session);
    session.signal.addEventListener('abort', () => {
      this.#sessions.delete(session);
      this.#buffers.dropPartialFrame();
    });
  }

  /** Queues a request. Requests are processed one at a time, in order of arrival. */
  #enqueueRequest(frame: Uint8Array, reply: (frame: Uint8Array) => Promise<void>): void {
    const bootCount = this.#bootCount;
    const header = parseHeader(frame);
    const version = this.#options.supportsSmpV2 === false ? 0 : Math.min(header.version, 1);
    const respond = async (): Promise<void> => {
      const fields = await this.#handleRequest(header, frame, bootCount).catch((error: unknown) => {
        const { rc, imageRc } = error instanceof SmpError ? error : new SmpError(RC.invalid);
        return version > 0 && imageRc ? { err: { group: IMAGE_GROUP, rc: imageRc } } : { rc };
      });
      if (bootCount === this.#bootCount)
        await reply(encodeFrame({ ...header, version, op: header.op | 1 }, encodeIndefiniteMap(fields)));
    };
    // Like real firmware, ignore a failure to deliver the response.
    const releaseBuffer = (): void => this.#buffers.releaseBuffer();
    this.#queue = this.#queue.then(respond).then(releaseBuffer, releaseBuffer);
  }

  async #handleRequest(header: Header, frame: Uint8Array, bootCount: number): Promise<Fields> {
    const { supportsSmpV2 = true, eraseTime, writeTime } = this.#options;
    const isCommand = (name: keyof typeof COMMANDS): boolean => isSameCommand(header, COMMANDS[name]);
    if (frame.length < getFrameLength(frame)) throw new SmpError(RC.corrupt);
    if (!this.#buffers.hasFreeBuffer) throw new SmpError(RC.noMemory);
    const fields = decodeFields(frame);
    if (!fields) throw new SmpError(RC.invalid);
    if (isCommand('upload')) await sleep(this.#slots.startsNewUpload(fields) ? eraseTime : writeTime);
    // A restart discards queued requests.
    if (bootCount !== this.#bootCount) return {};

    if (isCommand('upload')) return this.#slots.writeChunk(fields);
    if (isCommand('readState')) return this.#slots.listImages();
    if (isCommand('writeState')) return this.#slots.setState(fields);
    if (isCommand('erase')) return this.#slots.erase();
    if (isCommand('echo') && typeof fields.d === 'string') return { r: fields.d };
    if (isCommand('readBuffers') && supportsSmpV2)
      return { buf_size: this.#buffers.size, buf_count: this.#buffers.count };
    if (!isCommand('reset')) throw new SmpError(RC.notSupported);
    setTimeout(() => {
      if (bootCount === this.#bootCount) this.restart();
    }, RESET_DELAY_MS);
    return {};
  }
}
