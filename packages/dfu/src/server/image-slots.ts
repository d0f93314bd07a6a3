import { sha256 } from '@noble/hashes/sha2.js';
import { fromHex, toHex } from 'blueproxy';
import { IMAGE_HEADER_BYTES, type ParsedImage, IMAGE_MAGIC, parseImageStructure, toDataView } from '../image.ts';
import { type Fields, isBytes, isNonNegativeInteger } from '../messages.ts';
import { IMAGE_RC, RC } from '../results.ts';

/**
 * An error response. `rc` is the general result code, and `imageRc` the image group's code in SMP 2, if there is one.
 */
export class SmpError extends Error {
  readonly rc: number;
  readonly imageRc: number | undefined;

  constructor(rc: number, imageRc?: number) {
    super(`SMP rc ${rc}`);
    this.rc = rc;
    this.imageRc = imageRc;
  }
}

function parseSlot(slot: Uint8Array): ParsedImage | undefined {
  try {
    return parseImageStructure(slot);
  } catch {
    return undefined;
  }
}

/** Simulates two flash slots, Zephyr's image management commands, and MCUboot in swap mode. */
export class ImageSlots {
  #secondarySlot: Uint8Array = new Uint8Array();
  #nextBoot: 'same' | 'test' | 'permanent' | 'revert' = 'same';
  /** The upload in progress. A device stores it in RAM, so a restart clears it. */
  #upload?: { sha?: string; offset: number };
  running: ParsedImage;
  readonly #slotSize: number;

  constructor(running: ParsedImage, slotSize: number) {
    this.running = running;
    this.#slotSize = slotSize;
  }

  get isConfirmed(): boolean {
    return this.#nextBoot !== 'revert';
  }

  listImages(): Fields {
    const nextBoot = this.#nextBoot;
    const describeSlot = (slot: number, { version, hash }: ParsedImage, flags: Record<string, boolean>): Fields => ({
      slot,
      version,
      hash: fromHex(hash),
      bootable: true,
      // Flags that are false are omitted, as with Zephyr's "frugal list" option.
      ...Object.fromEntries(Object.entries(flags).filter(([, isSet]) => isSet)),
    });
    const secondaryImage = parseSlot(this.#secondarySlot);
    const permanent = nextBoot === 'permanent';
    const secondaryFlags = { pending: permanent || nextBoot === 'test', confirmed: nextBoot === 'revert', permanent };
    const active = describeSlot(0, this.running, { confirmed: this.isConfirmed, active: true });
    return { images: secondaryImage ? [active, describeSlot(1, secondaryImage, secondaryFlags)] : [active] };
  }

  setState({ hash, confirm }: Fields): Fields {
    if (!isBytes(hash) && !confirm) throw new SmpError(RC.invalid);
    const nextBoot = this.#nextBoot;
    const isRunningImage = !isBytes(hash) || toHex(hash) === this.running.hash;
    if (isRunningImage) {
      if (!confirm) throw new SmpError(RC.badState, IMAGE_RC.testOfActive);
      if (nextBoot === 'test' || nextBoot === 'permanent') throw new SmpError(RC.badState, IMAGE_RC.alreadyPending);
      this.#nextBoot = 'same';
    } else if (toHex(hash) !== parseSlot(this.#secondarySlot)?.hash) {
      throw new SmpError(RC.invalid, IMAGE_RC.hashNotFound);
    } else if (nextBoot === 'same') {
      this.#nextBoot = confirm ? 'permanent' : 'test';
    } else {
      // A swap is already scheduled. Repeating the same request succeeds, but changing it does not.
      const isSameRequest = confirm ? nextBoot !== 'test' : nextBoot === 'test';
      if (!isSameRequest) throw new SmpError(RC.badState, IMAGE_RC.alreadyPending);
    }
    return this.listImages();
  }

  erase(): Fields {
    if (this.#nextBoot !== 'same') throw new SmpError(RC.badState, IMAGE_RC.noFreeSlot);
    this.#secondarySlot = new Uint8Array();
    this.#upload = undefined;
    return {};
  }

  /** Returns true if this chunk starts a new upload, which erases the secondary slot. */
  startsNewUpload({ off, sha }: Fields): boolean {
    return off === 0 && !(isBytes(sha) && toHex(sha) === this.#upload?.sha);
  }

  writeChunk(fields: Fields): Fields {
    const { off, data } = fields;
    if (!isNonNegativeInteger(off) || !isBytes(data)) throw new SmpError(RC.invalid);
    if (this.startsNewUpload(fields)) this.#startUpload(fields, data);
    const upload = this.#upload;
    if (off !== upload?.offset) return { off: upload?.offset ?? 0 };
    if (off + data.length > this.#secondarySlot.length) throw new SmpError(RC.invalid, IMAGE_RC.overrun);
    this.#secondarySlot.set(data, off);
    upload.offset += data.length;
    if (upload.offset < this.#secondarySlot.length) return { off: upload.offset };
    this.#upload = undefined;
    return { off: upload.offset, ...(upload.sha && { match: toHex(sha256(this.#secondarySlot)) === upload.sha }) };
  }

  /** Runs the bootloader. `verifyImage` simulates its signature check. */
  boot(verifyImage: (image: ParsedImage) => boolean): void {
    const nextBoot = this.#nextBoot;
    const secondaryImage = parseSlot(this.#secondarySlot);
    this.#upload = undefined;
    this.#nextBoot = 'same';
    if (nextBoot === 'same') return;
    const isRevert = nextBoot === 'revert';
    const canBoot = secondaryImage && (isRevert || (secondaryImage.isIntact() && verifyImage(secondaryImage)));
    if (!canBoot) {
      this.erase();
      return;
    }
    this.#secondarySlot = this.running.bytes;
    this.running = secondaryImage;
    if (nextBoot === 'test') this.#nextBoot = 'revert';
  }

  #startUpload({ len, sha }: Fields, data: Uint8Array): void {
    if (data.length < IMAGE_HEADER_BYTES || !isNonNegativeInteger(len))
      throw new SmpError(RC.invalid, IMAGE_RC.badHeader);
    if (toDataView(data).getUint32(0, true) !== IMAGE_MAGIC) throw new SmpError(RC.invalid, IMAGE_RC.badMagic);
    if (len > this.#slotSize) throw new SmpError(RC.invalid, IMAGE_RC.tooLarge);
    this.erase();
    this.#secondarySlot = new Uint8Array(len).fill(0xff);
    this.#upload = { sha: isBytes(sha) ? toHex(sha) : undefined, offset: 0 };
  }
}
