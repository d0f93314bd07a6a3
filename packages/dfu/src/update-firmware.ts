import { BleError, type CallOptions, type PeripheralProxy } from 'blueproxy';
import { type SmpSession, SmpClient } from './client.ts';
import { parseAndVerifyImage } from './image.ts';
import { UpdateStateMachine, type UpdatePhase } from './state-machine.ts';
import { Upload } from './upload.ts';
import { Watchdog, sleepUnlessAborted } from './watchdog.ts';

export type { UpdatePhase };

/** Options of `updateFirmware`. `timeout` covers the entire update, and has no default limit. */
export interface UpdateOptions extends CallOptions {
  /**
   * Called with the number of bytes that the device has acknowledged, and the image size. `sent` decreases if the
   * device loses power and the upload restarts.
   */
  onProgress?: (sent: number, total: number) => void;
  /** Called at the start of each phase. */
  onPhase?: (phase: UpdatePhase) => void;
  /** If false, the new image stays unconfirmed, and the next restart reverts to the old one. Default: true. */
  confirm?: boolean;
  /**
   * The inactivity timeout: the maximum time without progress, in milliseconds. It must cover the device's restart.
   * Default: 120,000.
   */
  silenceTimeout?: number;
  /**
   * The maximum packet size in bytes. Default: derived from the MTU, or 20 where the platform does not report the MTU,
   * as in browsers.
   */
  packetSize?: number;
}

const DEFAULT_INACTIVITY_TIMEOUT_MS = 120_000;
const RETRY_DELAY_MS = 250;
/** The maximum wait for the disconnection that follows a reset. Zephyr resets 250 ms after its response. */
const RESTART_TIMEOUT_MS = 5000;
const MAX_REQUEST_TIMEOUT_COUNT = 3;
/** The errors that occur while a device is restarting or at the edge of its range. The update retries after them. */
const TRANSIENT_ERROR_CODES: readonly unknown[] = [
  'disconnected',
  'timeout',
  'connect-failed',
  'connection-limit',
  'peripheral-not-found',
  'adapter-off',
];

/** Appended to the message of an update that is stopped in the given phase. */
const DEVICE_STATE_BY_PHASE: Record<UpdatePhase, string> = {
  uploading: 'The old firmware still runs',
  testing: 'The next restart may boot the new image',
  restarting: 'The new image was not confirmed',
  confirming: 'The new image runs, but may not be confirmed',
};

/**
 * Updates a device's firmware over MCUmgr SMP, as implemented by Zephyr and the nRF Connect SDK. It uploads the image,
 * marks it for test, restarts the device, and confirms the image once the device reports that it is running.
 *
 * The update resumes after a link loss, and a second call resumes after a failure. Other calls to the peripheral are
 * queued while the update uses the connection.
 *
 * ```ts
 * import { readFile } from 'node:fs/promises';
 * import type { PeripheralProxy } from 'blueproxy';
 * import { updateFirmware } from 'blueproxy/dfu';
 *
 * declare const peripheral: PeripheralProxy;
 *
 * await updateFirmware(peripheral, await readFile('zephyr.signed.bin'), {
 *   onProgress: (sent, total) => console.log(`${sent} of ${total} bytes`),
 * });
 * ```
 *
 * @param peripheral - The device to update.
 * @param image - The contents of an MCUboot image file.
 * @param options - Progress callbacks, confirmation, timeouts and cancellation.
 * @throws BleError `invalid-argument` if the image or an option is invalid; nothing is sent.
 * @throws BleError `refused` if the device rejects a request or reverts to its old firmware.
 * @throws BleError `service-not-found` if the old or the new firmware has no SMP service.
 * @throws BleError `timeout` if a timeout expires, or three requests time out without progress between them.
 * @throws BleError `too-long` if the device's frames are too small, or `decode-failed` if a response is malformed.
 * @throws BleError `aborted` if `options.signal` is aborted, or `disconnected` if the application disconnects.
 */
export async function updateFirmware(
  peripheral: PeripheralProxy,
  image: Uint8Array,
  options: UpdateOptions = {},
): Promise<void> {
  const { onProgress, onPhase, confirm = true, silenceTimeout = DEFAULT_INACTIVITY_TIMEOUT_MS, packetSize } = options;
  // The string "false" is truthy, and would make the image permanent.
  if (typeof confirm !== 'boolean')
    throw new BleError('invalid-argument', `confirm must be a boolean, received ${typeof confirm}`);
  const parsedImage = parseAndVerifyImage(image);
  const peripheralId = peripheral.id;
  const watchdog = new Watchdog(options, silenceTimeout);
  const { signal } = watchdog;
  const session: SmpSession = { peripheralId, packetSize, signal, sequence: 0, version: 1 };
  const phases: UpdatePhase[] = [];
  let hasConnected = false;
  let isUsingLink = false;
  let requestTimeoutCount = 0;
  let lastFailure: BleError | undefined;

  function recordProgress(): void {
    watchdog.recordProgress();
    requestTimeoutCount = 0;
    lastFailure = undefined;
  }
  const upload = new Upload(parsedImage.bytes, {
    slowResponseTimeout: silenceTimeout / 2,
    onOffset(offset, hasAdvanced) {
      if (hasAdvanced) recordProgress();
      if (!signal.aborted) onProgress?.(offset, parsedImage.bytes.length);
    },
  });
  const stateMachine = new UpdateStateMachine(parsedImage, upload, confirm, (phase) => {
    if (phases.at(-1) === phase || signal.aborted) return;
    phases.push(phase);
    recordProgress();
    onPhase?.(phase);
  });

  /**
   * Advances the update on one connection, and returns true if it is done. The task ends with the connection, so it
   * never acts on device state that it read on an earlier one.
   */
  async function runOnConnection(): Promise<boolean> {
    // The first connection is not retried, so an absent device fails as it does for any other call.
    if (!hasConnected) await peripheral.connect({ signal });
    hasConnected = true;
    return peripheral.exclusive(
      async (gatt, taskSignal) => {
        isUsingLink = true;
        const isDone = await stateMachine.advance(new SmpClient(gatt, session)).catch((error: unknown) => {
          if ((error as BleError)?.code !== 'timeout') throw error;
          requestTimeoutCount++;
          isUsingLink = false;
          throw error;
        });
        if (!isDone) await sleepUnlessAborted(RESTART_TIMEOUT_MS, taskSignal);
        // If the connection has already ended, `onDisconnect` clears the flag.
        if (!taskSignal.aborted) isUsingLink = false;
        return isDone;
      },
      { signal, timeout: Infinity },
    );
  }

  // A disconnection without an error while the update uses the link was requested by the application, so the update
  // stops instead of reconnecting. Between two tasks, it can only be the central's idle timeout.
  const onDisconnect = (error?: BleError): void => {
    if (!error && isUsingLink) watchdog.stop('disconnected', 'was stopped by disconnect()');
    isUsingLink = false;
  };
  peripheral.on('disconnect', onDisconnect);
  try {
    while (!signal.aborted) {
      try {
        if (await runOnConnection()) return;
      } catch (error) {
        if (signal.aborted) break;
        if ((error as BleError)?.code === 'service-not-found' && phases.includes('restarting')) {
          const message =
            'The device restarted into firmware that has no SMP service, so the image cannot be confirmed';
          throw new BleError('service-not-found', message, { peripheralId, cause: error });
        }
        if (!hasConnected || !(error instanceof BleError) || !TRANSIENT_ERROR_CODES.includes(error.code)) throw error;
        lastFailure = error;
        if (requestTimeoutCount >= MAX_REQUEST_TIMEOUT_COUNT)
          watchdog.stop('timeout', `received no response to ${requestTimeoutCount} requests`);
        else if (peripheral.state !== 'connected') await sleepUnlessAborted(RETRY_DELAY_MS, signal);
      }
    }
    const { code, description: why, cause } = watchdog.stopReason!;
    const phase = phases.at(-1);
    const sentences = [
      `The update of ${peripheralId} ${why}${phase ? ` while ${phase}` : ''}`,
      code === 'timeout' && lastFailure?.message.replace(/\.$/, ''),
      phase && DEVICE_STATE_BY_PHASE[phase],
    ];
    const details = { peripheralId, cause: cause ?? lastFailure, maybeSent: phase !== undefined };
    throw new BleError(code, sentences.filter(Boolean).join('. '), details);
  } finally {
    peripheral.off('disconnect', onDisconnect);
    watchdog.dispose();
  }
}
