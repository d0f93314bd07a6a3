import { existsSync } from 'node:fs';
import type { Transport } from 'blueproxy';
import { MockTransport } from 'blueproxy/mocks';
import { type Recording, RecordingTransport, replay } from 'blueproxy/recording';
import { EXIT_CODE, toCliError } from '../cli-error.ts';
import { formatCount } from '../terminal/layout.ts';
import type { Output } from '../terminal/output.ts';
import { PRIVACY_NOTICE, loadRecording, saveRecording, validateOutputPath } from './files.ts';

/** Implements `--record` and `--replay` for one CLI invocation. */
export class RecordReplaySession {
  /** The content of the `--replay` file. */
  replayedRecording?: Recording;
  /** Non-zero if the recording could not be saved. */
  exitCode: number = EXIT_CODE.ok;
  #outputPath?: string;
  readonly #recorders: RecordingTransport[] = [];
  readonly #output: Output;

  constructor(output: Output) {
    this.#output = output;
  }

  /** Called before the command runs, so that an invalid path or file is reported before the adapter is used. */
  async load(paths: { record?: string; replay?: string }): Promise<void> {
    if (paths.record !== undefined) validateOutputPath(paths.record, paths.replay);
    this.#outputPath = paths.record;
    if (paths.replay === undefined) return;
    this.replayedRecording = await loadRecording(paths.replay);
    for (const warning of this.replayedRecording.warnings ?? []) this.#output.printNotice(warning);
  }

  /** Returns a mock with the recorded devices, or undefined without `--replay`. */
  createReplayTransport(): Transport | undefined {
    if (!this.replayedRecording) return undefined;
    const mock = new MockTransport();
    replay(mock, this.replayedRecording);
    // Keeps the event loop alive. A mock with nothing left to send has no timer, and Node would exit during the command.
    setInterval(() => {}, 60_000);
    return mock;
  }

  /** Wraps `transport` in a recorder, or returns it unchanged without `--record`. */
  wrapTransport(transport: Transport): Transport {
    if (this.#outputPath === undefined) return transport;
    const recorder = new RecordingTransport(transport);
    this.#recorders.push(recorder);
    return recorder;
  }

  /** Writes the `--record` file. Called after the centrals have closed, also if the command failed or was interrupted. */
  save(): void {
    const path = this.#outputPath;
    // Only `doctor` uses several transports. The recording with the most devices is saved.
    const [recording] = this.#recorders
      .map((recorder) => recorder.recording())
      .sort((a, b) => b.devices.length - a.devices.length);
    if (path === undefined || !recording) return;
    const { devices, warnings } = recording;
    if (devices.length === 0 && existsSync(path)) {
      return this.#output.printNotice(`Nothing was recorded, so ${path} is unchanged`);
    }
    try {
      saveRecording(path, recording);
      for (const warning of warnings ?? []) this.#output.printNotice(warning);
      this.#output.printNotice(`Recorded ${formatCount(devices.length, 'device')} in ${path}. ${PRIVACY_NOTICE}`);
    } catch (error) {
      const cliError = toCliError(error);
      this.#output.printError(cliError);
      this.exitCode = cliError.exitCode;
    }
  }
}
