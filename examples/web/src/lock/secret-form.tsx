import { type FormEvent, type ReactNode, useId, useState } from 'react';
import type { SavedDevice, SavedSecret, Secret } from '../settings/format.ts';
import { setSecret } from '../settings/store.ts';
import { ErrorMessage, Switch } from '../ui/controls.tsx';
import { type SecretKind, type Secrets, getSecretKind, parseSecret } from './secrets.ts';

const LABELS = { password: 'Password', key: 'Key' };
const FIELD_NAME = 'secret';

export function focusSecretField(): void {
  const field = document.getElementById(FIELD_NAME);
  field?.scrollIntoView({ block: 'center' });
  field?.focus();
}

function describeSecretStorage({ active, saved }: Secrets, canSave: boolean): string {
  const subject = `The ${getSecretKind(active!)} is`;
  if (active === saved) {
    return canSave
      ? `${subject} saved in this browser.`
      : `${subject} still saved in this browser, which cannot erase it now.`;
  }
  const pageOnlyText = `${subject} kept until you close or reload this page.`;
  if (saved) return `${pageOnlyText} This browser also holds a saved ${getSecretKind(saved)} for this lock.`;
  return canSave ? pageOnlyText : `${pageOnlyText} It cannot be remembered now: see the top of the page.`;
}

interface Props {
  lock: SavedDevice;
  secrets: Secrets;
  canSave: boolean;
  /** The secret of a simulated lock, which the form displays. */
  simulated?: { kind: SecretKind; secret: string };
}

/** The field stays after submission, so that a typo can be corrected and no other control moves under the pointer. */
export function SecretForm({ lock, secrets, canSave, simulated }: Props): ReactNode {
  const { active, saved } = secrets;
  const [kind, setKind] = useState<SecretKind>(simulated?.kind ?? (active ? getSecretKind(active) : 'password'));
  const [validationError, setValidationError] = useState<string>();
  // The switch shows what is stored. It shows `requestedRemember` only while there is no secret or a save is pending.
  const [requestedRemember, setRequestedRemember] = useState(false);
  const [isStoring, setIsStoring] = useState(false);
  const isRememberChecked = active && !isStoring ? active === saved : requestedRemember;

  async function applySecret(secret: Secret | undefined, shouldSave: boolean): Promise<void> {
    setRequestedRemember(shouldSave);
    if (!secret) return;
    setIsStoring(true);
    await setSecret(lock, secret, { shouldSave });
    setIsStoring(false);
  }

  // The field is uncontrolled, because React would copy a controlled field's text into the page's markup.
  async function handleSubmit(event: FormEvent<HTMLFormElement>): Promise<void> {
    event.preventDefault();
    const field = event.currentTarget.elements.namedItem(FIELD_NAME) as HTMLInputElement;
    const text = field.value;
    if (text === '') return;
    const secret = await parseSecret(kind, text);
    if (typeof secret === 'string') return setValidationError(secret);
    await applySecret(secret, isRememberChecked);
    if (field.value === text) field.value = '';
  }

  return (
    <form className="stack" onSubmit={handleSubmit} onInput={() => setValidationError(undefined)}>
      <div className="segments" role="radiogroup" aria-label="Kind of secret">
        {(['password', 'key'] as const).map((option) => (
          <label key={option}>
            <input type="radio" name="kind" checked={kind === option} onChange={() => setKind(option)} />
            {LABELS[option]}
          </label>
        ))}
      </div>
      <div className="row">
        <input
          id={FIELD_NAME}
          name={FIELD_NAME}
          type="password"
          aria-label={`The lock's ${kind}`}
          placeholder={kind === 'key' ? '64 hex digits' : 'Password'}
          autoComplete="off"
          required={!active}
          data-focus-fallback
        />
        <button className={active ? '' : 'primary'}>{`Use ${kind}`}</button>
      </div>
      {validationError && <ErrorMessage>{validationError}</ErrorMessage>}
      {simulated && (
        <p className="hint">
          Simulated {simulated.kind}: <code>{simulated.secret}</code>
        </p>
      )}
      <Switch
        label="Remember it"
        hint="Whoever uses this browser can then open the lock."
        checked={isRememberChecked}
        onChange={(isOn) => applySecret(active, isOn)}
      />
      <p className="well" role="status">
        {active ? describeSecretStorage(secrets, canSave) : 'There is no password or key for this lock yet.'}
      </p>
      {active && (
        <button type="button" onClick={() => setSecret(lock, undefined)}>{`Forget ${getSecretKind(active)}`}</button>
      )}
    </form>
  );
}

interface OtherProps {
  saved: SavedSecret;
  /** The chosen lock, if it has no secret and this one could therefore be assigned to it. */
  targetLock: SavedDevice | undefined;
  canSave: boolean;
}

/** Shows a stored secret that does not belong to the chosen lock. */
export function OtherSecret({ saved, targetLock, canSave }: OtherProps): ReactNode {
  const id = useId();
  const { lock, secret } = saved;
  // A browser may give a lock a new id on each visit. Any device can copy a name, so the user must confirm the match.
  const mayBeSameLock = targetLock && (!lock || lock.name === targetLock.name);
  return (
    <div className="stack ruled">
      <p className="hint" id={id}>
        This browser holds a {getSecretKind(secret)} for {lock ? <bdi>{lock.name}</bdi> : 'a lock that was forgotten'}.
        {!canSave && ' It cannot be erased now: see the top of the page.'}
        {mayBeSameLock && ' Use it only if you are sure that this is the same lock.'}
      </p>
      <div className="row wrap">
        {mayBeSameLock && (
          <button
            aria-describedby={id}
            onClick={() => setSecret(targetLock, secret, { shouldSave: true, replaces: saved })}
          >
            Use for this lock
          </button>
        )}
        <button aria-describedby={id} onClick={() => setSecret(lock, undefined)}>
          Remove
        </button>
      </div>
    </div>
  );
}
