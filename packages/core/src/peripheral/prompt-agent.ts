import type { PairingAgent } from '../transport/pairing-agent.ts';
import { onAbort, untilAborted } from '../util/abort.ts';
import { BleError, ignore } from '../util/errors.ts';
import { checkPasskey } from './link-options.ts';
import type { PairingPromptContext, PairingPrompts, PeripheralProxy } from './types.ts';

/** The pairing for which the prompts are invoked. */
export interface PairingContext {
  readonly peripheral: PeripheralProxy;
  /** Returns the signals that cancel a prompt. It is called again for each prompt. */
  getCancelSignals(): (AbortSignal | undefined)[];
  /** Called each time the transport requests a prompt. */
  onPrompt(): void;
  /** Called when that prompt has returned, failed or been cancelled. */
  onPromptEnd?(): void;
  /**
   * Receives the error of a prompt that failed, which is more specific than the platform error that results from it.
   */
  onPromptError?(error: BleError): void;
}

/** Adapts the application's prompts to the transport's `PairingAgent`, adding cancellation and validation. */
export function createPromptAgent(
  { passkey, confirm, display }: PairingPrompts,
  pairing: PairingContext,
): PairingAgent {
  async function runPrompt<T>(
    transportSignal: AbortSignal,
    prompt: (context: PairingPromptContext) => Promise<T>,
  ): Promise<T> {
    const promptController = new AbortController();
    const { signal } = promptController;
    for (const cancelSignal of [transportSignal, ...pairing.getCancelSignals()]) {
      const removeAbortListener = onAbort(cancelSignal, () => promptController.abort(cancelSignal!.reason));
      onAbort(signal, removeAbortListener);
    }
    pairing.onPrompt();
    try {
      if (signal.aborted) throw signal.reason;
      // A response after cancellation is discarded. It would complete the pairing, and so apply a write whose call
      // failed.
      return await untilAborted(prompt({ peripheral: pairing.peripheral, signal }), signal);
    } catch (cause) {
      const isInvalidArgument = cause instanceof BleError && cause.code === 'invalid-argument';
      // The prompt's own message appears only in `cause`, because it may contain the passkey.
      const error = isInvalidArgument
        ? cause
        : new BleError('pairing-failed', 'The prompt failed or was cancelled', { cause });
      if (!signal.aborted) pairing.onPromptError?.(error);
      throw error;
    } finally {
      pairing.onPromptEnd?.();
    }
  }

  // The agent has only the prompts that were given, because the transport derives the I/O capability from them.
  const agent: PairingAgent = {};
  if (passkey) {
    agent.passkey = (signal) =>
      runPrompt(signal, async (context) =>
        checkPasskey(typeof passkey === 'string' ? passkey : await passkey(context)),
      );
  }
  if (confirm) {
    agent.confirm = (displayedPasskey, signal) =>
      runPrompt(signal, async (context) => (await confirm(displayedPasskey, context)) === true);
  }
  if (display) {
    agent.display = (displayedPasskey, signal) => {
      runPrompt(signal, async (context) => display(displayedPasskey, context)).catch(ignore);
    };
  }
  return agent;
}
