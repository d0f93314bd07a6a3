import { BleError, type Bytes, type Channel, type Framing, type Gatt, codecs, framings } from 'blueproxy';
import {
  COMMANDS,
  type Command,
  FRAME_HEADER_BYTES,
  type Fields,
  SMP,
  encodeFields,
  decodeFields,
  encodeFrame,
  parseHeader,
  isNonNegativeInteger,
  isSameCommand,
} from './messages.ts';
import { RC, describeErrorResponse } from './results.ts';

/** The maximum number of requests in flight. A larger window would only add queueing delay. */
const MAX_WINDOW_SIZE = 4;
const MAX_PACKETS_PER_FRAME = 64;
/** An image list is under 2 kB. Decoding 64 kB of CBOR, the protocol's limit, can block the event loop for seconds. */
const MAX_RESPONSE_BYTES = 8192;
/** For a device that reassembles packets but does not report its buffer size. Zephyr's default is 384 bytes. */
const FALLBACK_FRAME_BYTES = 256;
/** The frame size that the first chunk requires to carry both the file's hash and the image header. */
const FIRST_CHUNK_FRAME_BYTES = 104;

/** The client state that persists across connections. */
export interface SmpSession {
  readonly peripheralId: string;
  readonly packetSize?: number;
  /** Passed to every request. An aborted task can briefly continue to make calls, which could restart the device. */
  readonly signal: AbortSignal;
  sequence: number;
  /** The header's version field: 0 for SMP 1, and 1 for SMP 2. */
  version: number;
}

export interface TransferLimits {
  /** The maximum frame size in bytes. */
  frameSize: number;
  /** The maximum number of requests in flight. */
  window: number;
}

interface SmpRequestOptions {
  timeout?: number;
  /**
   * Allows other requests to be sent before the response arrives. Abandoning an untagged request closes the connection,
   * which also discards any partial frame on the device.
   */
  tagged?: boolean;
}

/** Sends SMP requests over one connection. */
export class SmpClient {
  readonly #channel: Channel<Uint8Array, Bytes>;
  #packetSize = 0;
  #shouldSplitAfterHeader = false;
  readonly #session: SmpSession;

  constructor(gatt: Gatt, session: SmpSession) {
    this.#session = session;
    const createLengthFraming = framings.lengthPrefixed({
      length: codecs.uint16BE,
      offset: 2,
      adjust: 4,
      maxLength: MAX_RESPONSE_BYTES,
    });
    const framing = (): Framing<Uint8Array, Bytes> => {
      const inner = createLengthFraming();
      return {
        encode: (frame, packetSize) => {
          this.#packetSize = packetSize;
          return inner.encode(frame, this.#shouldSplitAfterHeader ? FRAME_HEADER_BYTES : packetSize);
        },
        decode: (packet) => inner.decode(packet),
        reset: () => inner.reset?.(),
      };
    };
    const { packetSize } = session;
    this.#channel = gatt.channel({ write: SMP, notify: SMP, framing, packetSize, window: MAX_WINDOW_SIZE });
  }

  createError(code: BleError['code'], message: string): BleError {
    return new BleError(code, message, { peripheralId: this.#session.peripheralId });
  }

  /** Resolves with the response, even if it reports an error. Retries once if the device rejects the SMP version. */
  async sendRequest(command: Command, fields: Fields = {}, options: SmpRequestOptions = {}): Promise<Fields> {
    const response = await this.#exchangeFrames(command, fields, options);
    if (response.rc !== RC.tooOld && response.rc !== RC.tooNew) return response;
    this.#session.version = response.rc === RC.tooOld ? 1 : 0;
    return this.#exchangeFrames(command, fields, options);
  }

  /** Like `sendRequest`, but throws `refused` for an error response, with `description` naming the request. */
  async sendRequestOrThrow(
    description: string,
    command: Command,
    fields?: Fields,
    options?: SmpRequestOptions,
  ): Promise<Fields> {
    const response = await this.sendRequest(command, fields, options);
    const reason = describeErrorResponse(response);
    if (reason) throw this.createError('refused', `The device rejected ${description}: ${reason}`);
    return response;
  }

  /** Determines the frame size and window that the device supports. */
  async probeLimits(): Promise<TransferLimits> {
    const { buf_size: size, buf_count: count } = await this.sendRequest(COMMANDS.readBuffers);
    const packetSize = this.#packetSize;
    if (!isNonNegativeInteger(size) || !isNonNegativeInteger(count)) {
      // The device does not report its buffers. Probe for reassembly only if the first chunk requires it.
      if (packetSize >= FIRST_CHUNK_FRAME_BYTES) return { frameSize: packetSize, window: 1 };
      const echo = await this.#sendFragmented(COMMANDS.echo, { d: 'a' });
      return { frameSize: echo.r === 'a' ? FALLBACK_FRAME_BYTES : packetSize, window: 1 };
    }
    // One buffer is reserved for the response.
    const window = Math.max(1, Math.min(count - 1, MAX_WINDOW_SIZE));
    if (size <= packetSize) return { frameSize: size, window };
    const probeResponse = await this.#sendFragmented(COMMANDS.readBuffers);
    if (!isNonNegativeInteger(probeResponse.buf_size)) return { frameSize: packetSize, window };
    // Use a multiple of the packet size so that every packet is full, unless that is too small for the first chunk.
    const alignedSize = packetSize * Math.min(Math.floor(size / packetSize), MAX_PACKETS_PER_FRAME);
    return { frameSize: Math.max(alignedSize, Math.min(size, FIRST_CHUNK_FRAME_BYTES)), window };
  }

  /**
   * Sends a request split after its header, to probe for reassembly, which a device does not report. Resolves with an
   * empty map on a timeout.
   *
   * A device without reassembly parses each continuation packet as a command, so firmware data must not be the probe.
   */
  async #sendFragmented(command: Command, fields?: Fields): Promise<Fields> {
    this.#shouldSplitAfterHeader = true;
    try {
      return await this.sendRequest(command, fields, { tagged: true });
    } catch (error) {
      if ((error as BleError).code === 'timeout') return {};
      throw error;
    } finally {
      this.#shouldSplitAfterHeader = false;
    }
  }

  async #exchangeFrames(command: Command, fields: Fields, options: SmpRequestOptions): Promise<Fields> {
    const session = this.#session;
    session.sequence = (session.sequence + 1) & 0xff;
    const { sequence } = session;
    const expected = { ...command, op: command.op + 1 };
    const request = encodeFrame({ ...command, version: session.version, sequence }, encodeFields(fields));
    const match = (frame: Bytes): boolean => {
      const header = parseHeader(frame);
      return header.sequence === sequence && isSameCommand(header, expected);
    };
    const response = decodeFields(await this.#channel.request(request, { ...options, match, signal: session.signal }));
    if (!response) throw this.createError('decode-failed', 'The response is not a CBOR map');
    return response;
  }
}
