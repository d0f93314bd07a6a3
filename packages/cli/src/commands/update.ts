import { type UpdatePhase, mcubootImage, updateFirmware } from 'blueproxy/dfu';
import { CliError, createInputError, toCliError } from '../cli-error.ts';
import { connectToDevice, formatDevice, getIdentity } from '../device.ts';
import { readInputFile } from '../input/files.ts';
import type { Session } from '../session.ts';
import { SIMULATED_FIRMWARE_FILE, createSimulatedFirmware } from '../simulated-extras.ts';
import { escapeText } from '../terminal/escape.ts';
import { type ProgressListener, createProgressBar } from '../terminal/progress.ts';

export interface UpdateOptions {
  /** False with --no-confirm. */
  confirm: boolean;
}

const MAX_FILE_BYTES = 64 * 2 ** 20;
const PHASE_STATUS: Record<UpdatePhase, string> = {
  uploading: 'Erasing the secondary slot…',
  testing: 'Marking the image for a test boot…',
  restarting: 'Waiting for the device to restart…',
  confirming: 'Confirming the image…',
};

async function loadImage(session: Session, file: string): Promise<ReturnType<typeof mcubootImage.parse>> {
  const isSimulatedImage = session.options.simulate && file === SIMULATED_FIRMWARE_FILE;
  const contents = isSimulatedImage ? createSimulatedFirmware() : await readInputFile(file, MAX_FILE_BYTES, file);
  try {
    return mcubootImage.parse(contents);
  } catch (error) {
    throw createInputError(`${file} cannot be used`).withSentence(toCliError(error).message);
  }
}

function addUpdateHint(error: unknown, hasStarted: boolean): CliError {
  const cliError = toCliError(error);
  const { code, message } = cliError;
  if (!hasStarted && code === 'service-not-found') {
    return cliError.withSentence('The device does not support updates by MCUmgr SMP');
  }
  const canResume = hasStarted && (code === 'aborted' || code === 'timeout');
  if (!canResume) return cliError;
  // `maybeSent` makes the CLI print the error even after Ctrl-C.
  return new CliError(code, message, { maybeSent: true }).withSentence('Run the same command again to resume');
}

export async function runUpdate(session: Session, device: string, file: string, options: UpdateOptions): Promise<void> {
  const { output } = session;
  const { confirm } = options;
  const { version, hash, bytes } = await loadImage(session, file);
  const peripheral = await connectToDevice(session, device);
  let drawProgress: ProgressListener | undefined;
  /** Stays false if the device already runs the image. */
  let hasStarted = false;
  try {
    await updateFirmware(peripheral, bytes, {
      confirm,
      signal: session.signal,
      silenceTimeout: session.options.timeout,
      onProgress(sentBytes, totalBytes) {
        drawProgress ??= createProgressBar(output, sentBytes);
        drawProgress(sentBytes, totalBytes);
      },
      onPhase(phase) {
        hasStarted = true;
        output.showStatus(PHASE_STATUS[phase]);
      },
    });
  } catch (error) {
    throw addUpdateHint(error, hasStarted);
  }
  const lines = [`${escapeText(formatDevice(peripheral))} ${hasStarted ? 'now' : 'already'} runs ${version}`];
  if (hasStarted && !confirm) {
    lines.push('The next restart reverts this image. To keep it, repeat the command without --no-confirm');
  }
  output.printResult({ ...getIdentity(peripheral), version, hash, changed: hasStarted }, lines);
}
