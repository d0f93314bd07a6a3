import { legacyHookDecode } from '@exodus/bytes/encoding-lite.js';
import { BleError, type PairingPrompts } from 'blueproxy';
import { CliError, createInputError, toCliError } from '../cli-error.ts';
import { findDevice, formatDevice, getIdentity } from '../device.ts';
import { replaceHint } from '../error-hints.ts';
import { connectToTarget, parseSelector } from '../gatt/selector.ts';
import { readInputFile } from '../input/files.ts';
import type { Session } from '../session.ts';
import { SIMULATED_PASSKEY } from '../simulation.ts';
import { escapeText } from '../terminal/escape.ts';
import { promptConfirmation, promptSecret } from '../terminal/prompt.ts';

export interface PairOptions {
  passkeyFile?: string;
  byReading?: string;
  /** False with --no-just-works. */
  justWorks: boolean;
}

const PASSKEY_VARIABLE = 'BLUEPROXY_PASSKEY';
const PASSKEY_SOURCES = `--passkey-file or ${PASSKEY_VARIABLE}`;
const PROMPT_HINT = `Run this in a terminal, or give a passkey with ${PASSKEY_SOURCES}`;
const MAX_FILE_BYTES = 1024;

/** Ignores spaces and dashes, because product labels print a passkey in two groups. The error never quotes `text`. */
function parsePasskey(text: string, subject: string): string {
  const digits = text.replace(/[\s-]/g, '');
  if (/^\d{6}$/.test(digits)) return digits;
  throw createInputError(`${subject} is not six digits, including leading zeros`);
}

async function loadPasskey({ passkeyFile }: PairOptions): Promise<string | undefined> {
  if (passkeyFile !== undefined) {
    // Errors omit the path, in case the user passed the passkey itself.
    const subject = 'The passkey file';
    return parsePasskey(legacyHookDecode(await readInputFile(passkeyFile, MAX_FILE_BYTES, subject)), subject);
  }
  const text = process.env[PASSKEY_VARIABLE];
  return text ? parsePasskey(text, PASSKEY_VARIABLE) : undefined;
}

function createTerminalPrompts({ output, options }: Session, deviceLabel: string): PairingPrompts {
  const hint = options.simulate ? ` [try ${SIMULATED_PASSKEY}]` : '';
  return {
    async passkey({ signal }) {
      output.stderr.eraseLiveLines();
      // Malformed input repeats the prompt instead of failing, because the device may allow only one pairing attempt.
      while (true) {
        const input = await promptSecret(`Passkey for ${deviceLabel}${hint}: `, signal);
        try {
          return parsePasskey(input, 'The passkey');
        } catch (error) {
          output.printNotice(toCliError(error).message);
        }
      }
    },
    confirm(passkey, { signal }) {
      output.stderr.eraseLiveLines();
      return promptConfirmation(`Does ${deviceLabel} show ${escapeText(passkey)}?`, signal);
    },
    display: (passkey) => output.printNotice(`Type ${passkey} on ${deviceLabel}`),
  };
}

function addPairingHint(error: unknown, hadNoPasskeySource = false): CliError {
  const cliError = toCliError(error);
  const { code, details } = cliError;
  if (error instanceof BleError && error.reason === 'no-prompt') {
    const hint = hadNoPasskeySource ? PROMPT_HINT : 'Run this in a terminal, without a passkey';
    return new CliError(code, replaceHint(error, hint), details);
  }
  // A passkey would not help on a proxy, which supports only Just Works.
  if (code === 'pairing-failed' && hadNoPasskeySource && details.reason !== 'just-works-only') {
    return cliError.withSentence(PROMPT_HINT);
  }
  const canUseBluez = code === 'unsupported' && process.platform === 'linux';
  return canUseBluez ? cliError.withSentence('With --transport bluez, the system pairs and stores the bond') : cliError;
}

export async function runPair(session: Session, device: string, options: PairOptions): Promise<void> {
  const passkey = await loadPasskey(options);
  const canPrompt = passkey === undefined && process.stdin.isTTY;
  const hasNoPasskeySource = passkey === undefined && !canPrompt;
  if (!options.justWorks && hasNoPasskeySource) {
    throw createInputError(`--no-just-works needs a terminal, ${PASSKEY_SOURCES}`);
  }
  const readTarget =
    options.byReading === undefined
      ? undefined
      : await connectToTarget(session, device, parseSelector(options.byReading), ['read']);
  const peripheral = readTarget?.peripheral ?? (await findDevice(session, device));
  const prompts = canPrompt ? createTerminalPrompts(session, escapeText(formatDevice(peripheral))) : { passkey };
  // Prompts that are passed to `pair` make it reject Just Works. Configured prompts are used only if the device needs them.
  const shouldRejectJustWorks = passkey !== undefined || !options.justWorks;
  peripheral.configure({ pairing: prompts });

  // Some platforms cannot report the bond state. `pair` reports any other error.
  const wasPaired = await peripheral.isPaired().catch(() => false);
  session.output.showStatus(`Pairing with ${formatDevice(peripheral)}…`);
  try {
    await peripheral.pair({
      ...(shouldRejectJustWorks && prompts),
      byReading: readTarget?.characteristic.definition,
      timeout: session.options.timeout,
    });
  } catch (error) {
    throw addPairingHint(error, hasNoPasskeySource);
  }
  session.output.printResult({ ...getIdentity(peripheral), paired: true, changed: !wasPaired }, [
    `${escapeText(formatDevice(peripheral))} ${wasPaired ? 'was already' : 'is'} paired`,
  ]);
}

export async function runUnpair(session: Session, device: string): Promise<void> {
  // This does not connect: the device may be out of range, or may reject a link because it has lost its bond.
  const peripheral = await findDevice(session, device);
  const wasPaired = await peripheral.isPaired().catch(() => true);
  try {
    await peripheral.unpair();
  } catch (error) {
    throw addPairingHint(error);
  }
  session.output.printResult({ ...getIdentity(peripheral), paired: false, changed: wasPaired }, [
    `${escapeText(formatDevice(peripheral))} ${wasPaired ? 'is unpaired' : 'was not paired'}`,
  ]);
}
