import type { ReactNode } from 'react';
import { BoardScreen } from './board/board-screen.tsx';
import { LightScreen } from './light/light-screen.tsx';
import { LockScreen } from './lock/lock-screen.tsx';
import { useBluetooth } from './bluetooth.ts';
import { StorageNotice } from './settings/storage-notice.tsx';
import { type SettingsState, updateSettings, useSettings } from './settings/store.ts';
import { Switch } from './ui/controls.tsx';
import { Icon } from './ui/icon.tsx';
import { SCREENS, type Screen, useScreen } from './ui/navigation.ts';
import { NoBluetooth } from './ui/no-bluetooth.tsx';

const setSimulated = (isSimulated: boolean): void =>
  updateSettings((settings) => ({ ...settings, source: isSimulated ? 'simulated' : 'real' }));

/** Every screen stays mounted, so the lock stays connected while another screen is visible. */
function Screens({ screen, state }: { screen: Screen; state: SettingsState }): ReactNode {
  const { source } = state.settings;
  const bluetooth = useBluetooth(source);
  if (!bluetooth) return null;
  const props = { bluetooth, sourceSettings: state.settings[source] };
  return (
    <>
      <LockScreen {...props} hidden={screen !== 'lock'} state={state} />
      <BoardScreen {...props} hidden={screen !== 'board'} />
      <LightScreen {...props} hidden={screen !== 'light'} />
    </>
  );
}

export function App(): ReactNode {
  const screen = useScreen();
  const state = useSettings();
  if (!state) return null;
  const { source } = state.settings;

  return (
    <>
      <header className="top">
        <span className="brand">
          <img src="icon.svg" alt="" width={28} height={28} />
          blueproxy
        </span>
        <nav aria-label="Devices">
          {(Object.keys(SCREENS) as Screen[]).map((name) => (
            <a
              key={name}
              href={`#${name}`}
              aria-current={name === screen ? 'page' : undefined}
              onClick={() => scrollTo(0, 0)}
            >
              <Icon name={name} />
              {SCREENS[name]}
            </a>
          ))}
        </nav>
        <Switch label="Simulate devices" checked={source === 'simulated'} onChange={setSimulated} />
      </header>
      <main>
        <h1 className="visually-hidden">{SCREENS[screen]}</h1>
        {state.storageError && <StorageNotice errorCode={state.storageError} />}
        {source === 'real' && !('bluetooth' in navigator) ? (
          <NoBluetooth onSimulate={() => setSimulated(true)} />
        ) : (
          <Screens key={source} {...{ screen, state }} />
        )}
      </main>
    </>
  );
}
