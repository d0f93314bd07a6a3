import { LockProxy, type LockSecret } from 'blueproxy/devices';
import { type CliError, createInputError, toCliError } from '../cli-error.ts';
import { connectById, formatDevice, getIdentity } from '../device.ts';
import { parseDeviceId } from '../input/device-id.ts';
import type { Session } from '../session.ts';
import { SIMULATED_PASSWORD } from '../simulation.ts';
import { escapeText } from '../terminal/escape.ts';
import { type SecretFiles, resolveSecret } from './secret.ts';
import { type SavedLock, Settings } from './settings.ts';
import { getDefaultLock } from './use.ts';

export interface OpenOptions extends SecretFiles {
  wait?: boolean;
}

function selectLock(session: Session, idArgument: string | undefined): SavedLock {
  if (idArgument === undefined) return getDefaultLock(session);
  const id = parseDeviceId(idArgument);
  if (id) return { id };
  // The message does not quote the argument, because it may be a password.
  throw createInputError(
    'lock open takes only an id, because any device can advertise a name and would then receive the secret. ' +
      'Run `blueproxy lock use <name>` once, then `blueproxy lock open`',
  );
}

function addOpenHint(session: Session, error: unknown, secret?: LockSecret): CliError {
  const cliError = toCliError(error);
  if (cliError.details.maybeSent) return cliError.withSentence('The lock may have opened');
  const hasOuterWhitespace = secret && 'password' in secret && secret.password !== secret.password.trim();
  if (cliError.code === 'wrong-secret' && hasOuterWhitespace) {
    return cliError.withSentence('The password begins or ends with a space; check that this is intended');
  }
  const isSecretError = cliError.code === 'wrong-secret' || cliError.code === 'invalid-argument';
  if (!session.options.simulate || !isSecretError) return cliError;
  return cliError.withSentence(`The simulated lock's password is "${SIMULATED_PASSWORD}"`);
}

export async function runLockOpen(
  session: Session,
  idArgument: string | undefined,
  options: OpenOptions,
): Promise<void> {
  const { output, signal } = session;
  const { simulate } = session.options;
  const lock = selectLock(session, idArgument);
  /** The saved secret file is used only for the saved lock. */
  function getSavedFiles(): SecretFiles {
    const savedLock = new Settings(simulate).loadLock();
    return savedLock?.id === lock.id ? savedLock : {};
  }
  const lockLabel = escapeText(formatDevice(lock)) + (simulate ? ` [try "${SIMULATED_PASSWORD}"]` : '');

  // The secret is resolved before connecting, so that no link is idle while the user types.
  const secret = await resolveSecret(options, getSavedFiles, { lockLabel, signal }).catch((error: unknown) => {
    throw addOpenHint(session, error);
  });
  const peripheral = await connectById(session, lock.id);
  const printState = (state: 'open' | 'closed'): void =>
    output.printResult({ ...getIdentity(peripheral), state }, [`${escapeText(formatDevice(peripheral))} is ${state}`]);
  output.showStatus('Opening…');
  const { closed } = await new LockProxy(peripheral, secret).open().catch((error: unknown) => {
    throw addOpenHint(session, error, secret);
  });
  printState('open');
  if (!options.wait) return;
  output.showStatus('Waiting for the lock to close…');
  await closed;
  printState('closed');
}
