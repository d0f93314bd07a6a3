import { sha256 } from '@noble/hashes/sha2.js';
import type { TransferLimits, SmpClient } from './client.ts';
import { IMAGE_HEADER_BYTES } from './image.ts';
import { COMMANDS, FRAME_HEADER_BYTES, type Fields, encodeFields, isNonNegativeInteger } from './messages.ts';

/** Older devices write only complete flash words, and would drop every chunk that follows an unaligned one. */
const FLASH_WORD_BYTES = 4;
const MAX_RETRY_COUNT = 10;

interface UploadOptions {
  /** The timeout, in milliseconds, of the first and last chunks, for which the device erases or verifies the slot. */
  readonly slowResponseTimeout: number;
  onOffset(offset: number, hasAdvanced: boolean): void;
}

/** Uploads one image to the device's secondary slot, resuming across connections. */
export class Upload {
  state: 'new' | 'started' | 'done' = 'new';
  readonly #sha: Uint8Array;
  #offset = 0;
  #retryCount = 0;
  /** Becomes false once the device drops a chunk, because it may keep dropping pipelined chunks. */
  #mayPipeline = true;
  readonly #bytes: Uint8Array;
  readonly #options: UploadOptions;

  constructor(bytes: Uint8Array, options: UploadOptions) {
    this.#bytes = bytes;
    this.#options = options;
    this.#sha = sha256(bytes);
  }

  /**
   * Returns true if the device expects more data. The image list cannot show that, because a device lists an image once
   * it has the hash, which precedes the signature.
   */
  async isUnfinished(client: SmpClient): Promise<boolean> {
    if (this.state !== 'started') return false;
    // The device drops a chunk at the wrong offset, and responds with the offset that it expects.
    const { off } = await client.sendRequest(COMMANDS.upload, { off: this.#bytes.length, data: new Uint8Array() });
    return isNonNegativeInteger(off) && off > 0 && off < this.#bytes.length;
  }

  async run(client: SmpClient): Promise<void> {
    const limits = await client.probeLimits();
    this.state = 'started';
    // Sending the first chunk also resumes an upload: the device recognizes the file's hash and responds with its
    // offset.
    await this.#sendFrom(0, client, limits);
    while (this.#offset < this.#bytes.length) await this.#sendFrom(this.#offset, client, limits);
    this.state = 'done';
  }

  /** Sends chunks from offset `start` until the end of the image, or until the device requests a different offset. */
  async #sendFrom(start: number, client: SmpClient, { frameSize, window }: TransferLimits): Promise<void> {
    const { length } = this.#bytes;
    const inFlight: { end: number; response: Promise<Fields> }[] = [];
    let nextOffset = start;
    let isInSync = true;
    // The first chunk is not pipelined, because the device erases the slot while processing it.
    const hasNextChunk = (): boolean => isInSync && nextOffset < length && (start > 0 || nextOffset === 0);
    do {
      while (hasNextChunk() && inFlight.length < (this.#mayPipeline ? window : 1)) {
        const chunk = this.#createChunk(nextOffset, frameSize, client);
        const end = nextOffset + chunk.data.length;
        const timeout = nextOffset === 0 || end === length ? this.#options.slowResponseTimeout : undefined;
        const response = client.sendRequestOrThrow('the upload', COMMANDS.upload, chunk, { tagged: true, timeout });
        // Only the first failure is awaited, so this handler also prevents unhandled rejections from the others.
        response.catch((error: { code?: string }) => {
          if (error.code === 'timeout') this.#mayPipeline = false;
        });
        inFlight.push({ end, response });
        nextOffset = end;
      }
      const { end, response } = inFlight.shift()!;
      this.#handleResponse(await response, client, isInSync && start > 0);
      if (this.#offset !== end && start > 0) {
        isInSync = false;
        this.#mayPipeline = false;
      }
    } while (inFlight.length > 0 || hasNextChunk());
  }

  #handleResponse({ off, match }: Fields, client: SmpClient, mustAdvance: boolean): void {
    if (!isNonNegativeInteger(off) || off > this.#bytes.length) {
      throw client.createError('decode-failed', `The upload response has no offset from 0 to ${this.#bytes.length}`);
    }
    if (match === false)
      throw client.createError('refused', 'The image was corrupted in transit: the device computed a different hash');
    const hasAdvanced = off > this.#offset;
    const isRetry = !hasAdvanced && (mustAdvance || off < this.#offset || off === 0);
    if (isRetry) this.#retryCount++;
    // Without a limit, a device that always restarts at the same offset would cause an endless upload.
    if (isRetry && this.#retryCount > MAX_RETRY_COUNT) {
      throw client.createError('refused', `Upload stalled at offset ${off} after ${MAX_RETRY_COUNT} retries`);
    }
    this.#offset = off;
    this.#options.onOffset(off, hasAdvanced);
  }

  #createChunk(off: number, frameSize: number, client: SmpClient): Fields & { data: Uint8Array } {
    const addData = (fields: Fields): Fields & { data: Uint8Array } => {
      // The CBOR length prefix of the data is up to two bytes longer than that of an empty array.
      const capacity = frameSize - FRAME_HEADER_BYTES - encodeFields({ ...fields, data: new Uint8Array() }).length - 2;
      return {
        ...fields,
        data: this.#bytes.subarray(off, off + Math.max(capacity - (capacity % FLASH_WORD_BYTES), 0)),
      };
    };
    if (off > 0) return addData({ off });
    const len = this.#bytes.length;
    // If the frame is too small for both the file's hash and the image header, omit the hash. Such an upload cannot be
    // resumed.
    const firstChunk = [addData({ off, len, sha: this.#sha }), addData({ off, len })].find(
      ({ data }) => data.length >= IMAGE_HEADER_BYTES,
    );
    if (firstChunk) return firstChunk;
    const hint = 'Use a larger MTU or, where the platform does not report the MTU, set the packetSize option';
    throw client.createError(
      'too-long',
      `The device accepts frames of only ${frameSize} bytes, which is too small for an update. ${hint}`,
    );
  }
}
