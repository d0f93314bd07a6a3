import { BleError, type PairingAgent } from 'blueproxy';
import { abortedBy, ignore, onAbort, untilAborted } from 'blueproxy/transport';
import { AGENT_PATH, PromptHandler, AgentRejection, getIoCapability, isPairingRequest } from './agent.ts';
import { Bus, isBusError } from './bus.ts';
import { Daemon, type Target } from './daemon.ts';
import { toBleError } from './errors.ts';

/** Wraps a prompt's error, even a `BleError`. Its message is not copied, because it may contain the passkey. */
export function toPromptError(cause: unknown): BleError {
  if (cause instanceof AgentRejection) return cause;
  if (cause instanceof BleError && cause.code === 'invalid-argument') {
    return new BleError(cause.code, 'The prompt failed, or returned a passkey that is not six digits', { cause });
  }
  return new BleError('pairing-failed', 'The prompt failed', { cause });
}

export const createPairingLinkLossError = (): BleError =>
  new BleError('pairing-failed', 'The link was lost during pairing: the passkey was wrong, late or rejected');

function toPairingError(cause: unknown): BleError {
  if (isBusError(cause, 'AuthenticationFailed', 'AuthenticationRejected')) {
    return toBleError('pairing-failed', 'The passkey was wrong, or the device rejected pairing', cause);
  }
  if (isBusError(cause, 'AuthenticationCanceled', 'AuthenticationTimeout')) {
    return toBleError(
      'pairing-failed',
      'The device cancelled pairing, as it does after 30 s without a response',
      cause,
    );
  }
  return toBleError('pairing-failed', 'Pairing failed', cause);
}

/**
 * Bonds with a connected device. It uses a dedicated bus connection, because a connection has one agent with one
 * capability, and concurrent pairings may need different capabilities.
 * @returns Whether a prompt was used, which is false for Just Works.
 */
export async function pairDevice(target: Target, prompts: PairingAgent, signal: AbortSignal): Promise<boolean> {
  const { path } = target;
  const promptHandler = new PromptHandler();
  let promptError: BleError | undefined;
  const bus = new Bus(target.busAddress, {
    async onMethodCall(call) {
      if (call.sender !== daemon.name) throw new AgentRejection('The sender is not bluetoothd');
      if (!isPairingRequest(call) || call.body[0] !== path) return promptHandler.close();
      return promptHandler.handleRequest(call, prompts).catch((error: unknown) => {
        promptError = toPromptError(error);
        return Promise.reject(promptError);
      });
    },
  });
  const daemon = new Daemon(bus, target.daemon.name);

  async function runPairing(): Promise<void> {
    await bus.ready;
    const body = [AGENT_PATH, getIoCapability(prompts)];
    await daemon.call('/org/bluez', 'AgentManager1.RegisterAgent', { signature: 'os', body });
    // `Pair` would destroy an existing bond, which another program or the device itself may have just created.
    if ((await daemon.fetchProperties('Device1', path)).Paired) return;
    const pairing = daemon.call(path, 'Device1.Pair');
    const removeAbortListener = onAbort(signal, () => void daemon.call(path, 'Device1.CancelPairing').catch(ignore));
    await pairing.finally(removeAbortListener);
  }

  try {
    await untilAborted(runPairing(), signal);
    return promptHandler.hasPrompted;
  } catch (error) {
    if (signal.aborted) throw signal.reason instanceof BleError ? signal.reason : abortedBy(signal);
    throw promptError ?? toPairingError(error);
  } finally {
    promptHandler.close();
    bus.close();
  }
}
