import { LockError } from 'blueproxy/devices';
import type { ReactNode } from 'react';
import type { Link } from '../device/use-device.ts';
import type { Secret } from '../settings/format.ts';
import { formatDuration, useNow } from '../ui/time.ts';
import { getErrorCode, describeOpenError, mayHaveOpened } from '../ui/error-messages.ts';
import { type SecretKind, getSecretKind } from './secrets.ts';
import type { Opening, OpeningControl } from './use-opening.ts';

/** How long a message that disappears automatically is shown. */
const MESSAGE_DURATION_MS = 10_000;
const SLOW_RESPONSE_MS = 2000;
const ANY_KIND_LABEL = 'password or key';

interface Message {
  text: string;
  hint?: string;
  tone?: 'good' | 'bad';
  /** The time until the lock accepts the next attempt. */
  retryDelayMs?: number;
  /** True if the door may be open. The message then stays until the user acknowledges it. */
  requiresAcknowledgement?: boolean;
}

/** The current state, which may differ from the state when Open was pressed. */
interface CurrentState {
  link: Link | undefined;
  /** The secret that Open would send. */
  secret: Secret | undefined;
  /** The kind of secret that the lock requires, if that is known. */
  requiredKind: SecretKind | undefined;
}

const getSecretValue = (secret: Secret | undefined): unknown =>
  secret && ('key' in secret ? secret.key : secret.password);

/** Returns the message for a failed attempt, or undefined once its cause no longer applies. */
function getFailureMessage(
  { error, link, secret }: Opening,
  current: CurrentState,
  ageMs: number,
): Message | undefined {
  const message = { ...describeOpenError(error, getSecretKind(secret!), current.requiredKind), tone: 'bad' } as const;
  if (mayHaveOpened(error) || getErrorCode(error) === 'protocol') return { ...message, requiresAcknowledgement: true };
  if (error instanceof LockError && error.retryAfter !== undefined) {
    return ageMs < error.retryAfter ? { ...message, retryDelayMs: error.retryAfter - ageMs } : undefined;
  }
  if (getErrorCode(error) === 'wrong-secret' || getErrorCode(error) === 'invalid-argument') {
    return getSecretValue(secret) === getSecretValue(current.secret) ? message : undefined;
  }
  const hasReconnected = current.link !== undefined && current.link !== link;
  return hasReconnected && ageMs > MESSAGE_DURATION_MS ? undefined : message;
}

function getMessage(opening: Opening, current: CurrentState, ageMs: number): Message | undefined {
  switch (opening.step) {
    case 'not sent':
      return current.secret
        ? undefined
        : { text: `Enter the ${current.requiredKind ?? ANY_KIND_LABEL} first`, tone: 'bad' };
    case 'opening':
      return { text: 'Opening…', hint: ageMs > SLOW_RESPONSE_MS ? 'The lock has not answered yet.' : undefined };
    case 'open':
      return { text: 'Lock opened', tone: 'good' };
    case 'closed':
      return ageMs < MESSAGE_DURATION_MS ? { text: 'Lock closed' } : undefined;
    case 'close unconfirmed':
      return {
        text: 'The lock did not say that it closed',
        hint: 'Check the door.',
        tone: 'bad',
        requiresAcknowledgement: true,
      };
    case 'failed':
      return getFailureMessage(opening, current, ageMs);
  }
}

export function OpeningMessage({ control, ...current }: CurrentState & { control: OpeningControl }): ReactNode {
  const { opening, acknowledge } = control;
  const now = useNow(opening?.timestamp);
  const message = opening && getMessage(opening, current, now - opening.timestamp);
  const hint = message
    ? message.hint
    : !current.secret && `This lock needs a ${current.requiredKind ?? ANY_KIND_LABEL}.`;
  return (
    <div className="message" data-tone={message?.tone}>
      <p role="status">
        <strong>{message?.text}</strong>
        {/* The timer role stops screen readers from announcing it every second. */}
        {message?.retryDelayMs !== undefined && (
          <strong role="timer">Try again in {formatDuration(message.retryDelayMs)}</strong>
        )}
        {hint && <small>{hint}</small>}
      </p>
      {message?.requiresAcknowledgement && <button onClick={acknowledge}>Got it</button>}
    </div>
  );
}
