import { LockProxy } from 'blueproxy/devices';
import { type ReactNode, useState, useSyncExternalStore } from 'react';
import { ChooserButton, ScanList } from '../device/picker.tsx';
import type { BluetoothContext, ScreenProps } from '../bluetooth.ts';
import type { SavedDevice } from '../settings/format.ts';
import { type SettingsState, updateSourceSettings, setSecret } from '../settings/store.ts';
import { LockPanel } from '../simulation/lock-panel.tsx';
import { Card, EmptyState, FOCUS_FALLBACK_PROPS, Switch } from '../ui/controls.tsx';
import { LockControl } from './lock-control.tsx';
import { getNotificationPermission, watchPermission } from './notification.ts';
import { OtherSecret, SecretForm } from './secret-form.tsx';
import { selectSecrets } from './secrets.ts';

function NotificationSetting(): ReactNode {
  const permission = useSyncExternalStore(watchPermission, getNotificationPermission);
  if (permission === 'granted') return null;
  if (permission === 'denied')
    return <p className="hint">This browser allows no notifications, so the notice shows only on this page.</p>;
  return <button onClick={() => Notification.requestPermission()}>Allow notifications</button>;
}

function LockPicker({
  bluetooth: { central, simulation },
  lock,
}: {
  bluetooth: BluetoothContext;
  lock?: SavedDevice;
}): ReactNode {
  const [scanCount, setScanCount] = useState(0);
  const picker = { central, services: LockProxy.services, deviceKind: 'lock' } as const;
  const removeLock = (): unknown => setSecret(lock, undefined).then(() => updateSourceSettings({ lock: undefined }));
  return (
    <>
      {simulation && <ScanList key={scanCount} {...picker} chosen={lock} />}
      <div className="row wrap">
        {simulation ? (
          <button onClick={() => setScanCount(scanCount + 1)}>Scan again</button>
        ) : (
          <ChooserButton {...picker}>Choose a lock</ChooserButton>
        )}
        {lock && <button onClick={removeLock}>Forget lock</button>}
      </div>
      {lock && <p className="hint">Forgetting a lock also forgets its secret.</p>}
    </>
  );
}

export function LockScreen({
  bluetooth,
  sourceSettings,
  hidden,
  state,
}: ScreenProps & { state: SettingsState }): ReactNode {
  const { central, simulation } = bluetooth;
  const { lock, autoUnlock } = sourceSettings;
  const secrets = selectSecrets(state);
  const simulated = simulation?.findLock(lock?.id);
  const canSave = !state.storageError;

  return (
    <div className="screen" hidden={hidden} data-needs-lock={!lock}>
      <Card title="Door lock">
        {lock ? (
          <LockControl
            key={lock.id}
            enteredSecret={secrets.active}
            requiredKind={simulated?.kind}
            {...{ central, lock, autoUnlock }}
          />
        ) : (
          <EmptyState icon="lock">
            <p>Please select a lock in settings</p>
          </EmptyState>
        )}
      </Card>
      {simulation && <LockPanel simulation={simulation} id={lock?.id} />}
      <Card title="Lock settings" kind={simulation ? 'wide' : ''}>
        <div className="columns">
          <div className="stack">
            <h3 {...FOCUS_FALLBACK_PROPS}>Your lock</h3>
            <LockPicker {...{ bluetooth, lock }} />
          </div>
          <div className="stack">
            <h3 {...FOCUS_FALLBACK_PROPS}>Secret</h3>
            {lock ? (
              <SecretForm key={lock.id} {...{ lock, secrets, canSave, simulated }} />
            ) : (
              <p className="well">Choose a lock first. Each has its own password or key.</p>
            )}
            {secrets.others.map((saved) => (
              <OtherSecret
                key={saved.lock?.id ?? ''}
                {...{ saved, canSave }}
                targetLock={secrets.active ? undefined : lock}
              />
            ))}
          </div>
          <div className="stack">
            <h3 {...FOCUS_FALLBACK_PROPS}>Coming home</h3>
            <Switch
              label="Auto-unlock"
              hint="When the lock is back after 30 s away, a notice says so. With this on, you can open the lock from there, but it never opens by itself."
              checked={autoUnlock}
              onChange={(isOn) => updateSourceSettings({ autoUnlock: isOn })}
            />
            <NotificationSetting />
          </div>
        </div>
      </Card>
    </div>
  );
}
