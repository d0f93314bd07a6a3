import { BleError, fromHex, toHex } from 'blueproxy';
import type { SmpClient } from './client.ts';
import type { ParsedImage } from './image.ts';
import { COMMANDS, type Fields, isBytes, isFields } from './messages.ts';
import type { Upload } from './upload.ts';

/** The phases of an update, in order. A phase that the device's state makes unnecessary is skipped. */
export type UpdatePhase = 'uploading' | 'testing' | 'restarting' | 'confirming';

const MAX_RESET_COUNT = 5;

interface Slot {
  hash: string;
  active: boolean;
  pending: boolean;
  confirmed: boolean;
}

/** Returns the slots of the application, which is image 0. A device may omit flags that are false. */
function parseSlots({ images }: Fields, client: SmpClient): Slot[] {
  if (!Array.isArray(images)) throw client.createError('decode-failed', 'The response has no images array');
  return images
    .filter((entry): entry is Fields => isFields(entry) && !entry.image)
    .map(({ hash, active, pending, confirmed }) => ({
      hash: isBytes(hash) ? toHex(hash) : '',
      active: active === true,
      pending: pending === true,
      confirmed: confirmed === true,
    }));
}

/**
 * Adds a hint to a `refused` error if another image blocks the update. The update does not resolve that itself, because
 * doing so would boot or confirm an image that the caller did not choose.
 */
function addRecoveryHint(error: unknown, slots: Slot[], client: SmpClient): unknown {
  if (!(error instanceof BleError) || error.code !== 'refused' || error.attCode !== undefined) return error;
  let hint: string;
  if (slots.some(({ pending }) => pending)) {
    hint = 'Another image is pending: restart the device first';
  } else if (slots.length > 1 && slots.some(({ active, confirmed }) => active && !confirmed)) {
    hint = 'The running image is not confirmed: update to that image to confirm it, or restart the device to revert it';
  } else {
    return error;
  }
  return client.createError('refused', `${error.message}. ${hint}`);
}

/** Derives the next step of an update from the device's image list, so that it can resume after any link loss. */
export class UpdateStateMachine {
  /** True if the image has been marked for test. If it is later neither pending nor running, the device reverted. */
  #wasPending = false;
  #resetCount = 0;
  readonly #image: ParsedImage;
  readonly #upload: Upload;
  readonly #shouldConfirm: boolean;
  readonly #enterPhase: (phase: UpdatePhase) => void;

  constructor(image: ParsedImage, upload: Upload, shouldConfirm: boolean, enterPhase: (phase: UpdatePhase) => void) {
    this.#image = image;
    this.#upload = upload;
    this.#shouldConfirm = shouldConfirm;
    this.#enterPhase = enterPhase;
  }

  /**
   * Runs all steps that are possible on one connection. Returns true if done, and false if the device is restarting.
   */
  async advance(client: SmpClient): Promise<boolean> {
    const slots = parseSlots(await client.sendRequestOrThrow('the image list request', COMMANDS.readState), client);
    const running = this.#findRunningSlot(slots);
    if (running) {
      if (this.#shouldConfirm && !running.confirmed) await this.#confirmImage(client);
      return true;
    }
    const uploadedSlot = slots.find(({ hash }) => hash === this.#image.hash);
    if (!uploadedSlot?.pending) {
      // If this call did not complete the upload, the erased copy may have had a truncated signature. The file itself
      // may be valid, so upload it again.
      const mayHaveBeenPartial = !uploadedSlot && this.#upload.state !== 'done';
      if (this.#wasPending && !mayHaveBeenPartial) throw this.#createRevertError(client, uploadedSlot !== undefined);
      this.#wasPending = false;
      await this.#uploadAndMarkForTest(client, uploadedSlot !== undefined).catch((error: unknown) => {
        throw addRecoveryHint(error, slots, client);
      });
    }
    this.#wasPending = true;
    if (this.#resetCount >= MAX_RESET_COUNT)
      throw client.createError('refused', `The device did not boot the new image after ${MAX_RESET_COUNT} resets`);
    this.#enterPhase('restarting');
    await client.sendRequestOrThrow('the reset request', COMMANDS.reset);
    this.#resetCount++;
    return false;
  }

  #findRunningSlot(slots: Slot[]): Slot | undefined {
    return slots.find(({ active, hash }) => active && (hash === this.#image.hash || hash === this.#image.runningHash));
  }

  async #uploadAndMarkForTest(client: SmpClient, isListed: boolean): Promise<void> {
    if (!isListed || (await this.#upload.isUnfinished(client))) {
      if (this.#upload.state === 'done')
        throw client.createError('refused', 'The device accepted the upload, but does not list the image');
      this.#enterPhase('uploading');
      await this.#upload.run(client);
    }
    this.#enterPhase('testing');
    const fields = { hash: fromHex(this.#image.hash), confirm: false };
    await client.sendRequestOrThrow('the request to test the image', COMMANDS.writeState, fields);
  }

  async #confirmImage(client: SmpClient): Promise<void> {
    this.#enterPhase('confirming');
    // Without a hash, the request can confirm only the running image. With a hash, it could make an image permanent
    // that has since been swapped out.
    const response = await client.sendRequestOrThrow('the request to confirm the image', COMMANDS.writeState, {
      confirm: true,
    });
    const state =
      'images' in response ? response : await client.sendRequestOrThrow('the image list request', COMMANDS.readState);
    if (!this.#findRunningSlot(parseSlots(state, client))?.confirmed) {
      throw client.createError('refused', 'The new image is running, but the device did not confirm it');
    }
  }

  #createRevertError(client: SmpClient, isStillListed: boolean): BleError {
    const hint = isStillListed
      ? 'The new image may have crashed, or lost power, before it could be confirmed'
      : 'Its bootloader erased the new image: check that it is signed with the right key';
    return client.createError('refused', `The device reverted to its old firmware. ${hint}`);
  }
}
