import type { ReactNode } from 'react';
import { Banner } from '../ui/controls.tsx';
import { type SettingsState, eraseUnreadableSettings } from './store.ts';

const TITLES = {
  damaged: 'The saved settings are damaged',
  'other-version': 'The saved settings are from another version of this app',
  unavailable: 'This browser cannot save settings',
};
const UNSAVED_TEXT = 'Changes last only until you close or reload this page.';

export function StorageNotice({ errorCode }: { errorCode: NonNullable<SettingsState['storageError']> }): ReactNode {
  if (errorCode === 'unavailable') return <Banner title={TITLES[errorCode]} detail={UNSAVED_TEXT} />;
  return (
    <Banner title={TITLES[errorCode]} detail={`They are left as they are, with any secret in them. ${UNSAVED_TEXT}`}>
      <button onClick={eraseUnreadableSettings}>Erase saved settings</button>
    </Banner>
  );
}
