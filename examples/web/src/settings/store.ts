// The effective settings: the stored record, which all tabs share, plus the changes that this page could not store.
import { useSyncExternalStore } from 'react';
import {
  type SourceSettings,
  DEFAULT_SETTINGS,
  type SavedSecret,
  type Secret,
  type Settings,
  UnreadableSettingsError,
} from './format.ts';
import { type SettingsUpdate, changeSettings, loadSettings } from './storage.ts';

export interface SettingsState {
  /** Its `secrets` arrays contain exactly the stored secrets. */
  settings: Settings;
  /** The secrets that exist only in this page's memory, by lock id. */
  pageSecrets: ReadonlyMap<string | undefined, Secret>;
  /** The reason that the last load or save failed. */
  storageError?: UnreadableSettingsError['code'] | 'unavailable';
}

let state: SettingsState | undefined;
let stored = DEFAULT_SETTINGS;
let storageError: SettingsState['storageError'];
let storageQueue: Promise<unknown> = Promise.resolve();
const unsavedChanges: SettingsUpdate[] = [];
const pageSecrets = new Map<string | undefined, Secret>();
const listeners = new Set<() => void>();
const tabChannel = new BroadcastChannel('blueproxy-companion');

const applyChanges = (changes: SettingsUpdate[], settings: Settings): Settings =>
  changes.reduce((changed, change) => change(changed), settings);

function publishState(): void {
  state = { settings: applyChanges(unsavedChanges, stored), pageSecrets: new Map(pageSecrets), storageError };
  for (const listener of listeners) listener();
}

/** Runs loads and saves one at a time. `onSettled` is called before the new state is published. */
function enqueueStorageOperation(
  operation: () => Promise<Settings>,
  onSettled?: (hasSucceeded: boolean) => void,
): Promise<unknown> {
  storageQueue = storageQueue.then(async () => {
    try {
      stored = await operation();
      storageError = undefined;
    } catch (error) {
      storageError = error instanceof UnreadableSettingsError ? error.code : 'unavailable';
      if (storageError !== 'unavailable') stored = DEFAULT_SETTINGS;
    }
    onSettled?.(!storageError);
    publishState();
  });
  return storageQueue;
}

/** Stores `unsavedChanges` and `extraChanges`. After a failure, only `unsavedChanges` are retried by the next save. */
async function saveChanges(extraChanges: SettingsUpdate[] = [], canErase = false): Promise<Settings> {
  const changes = [...unsavedChanges];
  const settings = await changeSettings((current) => applyChanges([...changes, ...extraChanges], current), canErase);
  unsavedChanges.splice(0, changes.length);
  tabChannel.postMessage({});
  return settings;
}

const refreshSettings = (): unknown =>
  enqueueStorageOperation(() => (unsavedChanges.length > 0 ? saveChanges() : loadSettings()));

/** Loads the settings, and reloads them whenever another tab changes them. */
export function startSettingsSync(): void {
  tabChannel.onmessage = ({ data }: MessageEvent<{ secretOf?: string }>) => {
    // Otherwise this page's copy of a secret would still open a lock after another tab removed or replaced the secret.
    pageSecrets.delete(data.secretOf);
    refreshSettings();
  };
  // No event reports that the user has cleared the site's data.
  document.addEventListener('visibilitychange', () => document.hidden || refreshSettings());
  refreshSettings();
}

/** Applies `change` immediately. If it cannot be saved, it stays in effect until this page closes. */
export function updateSettings(change: SettingsUpdate): void {
  unsavedChanges.push(change);
  publishState();
  void enqueueStorageOperation(saveChanges);
}

/** Changes the settings of the current source, which is either real or simulated devices. */
export function updateSourceSettings(changes: Partial<Omit<SourceSettings, 'secrets'>>): void {
  const { source } = state!.settings;
  updateSettings((current) => ({ ...current, [source]: { ...current[source], ...changes } }));
}

/**
 * Sets a lock's secret, or removes it if `secret` is undefined. Erases the lock's stored secret and `replaces`. If
 * `shouldSave` is false or saving fails, the secret stays in this page's memory and is never stored later.
 */
export function setSecret(
  lock: SavedSecret['lock'],
  secret: Secret | undefined,
  { shouldSave = false, replaces }: { shouldSave?: boolean; replaces?: SavedSecret } = {},
): Promise<unknown> {
  const { source } = state!.settings;
  const erasedLockIds = replaces ? [lock?.id, replaces.lock?.id] : [lock?.id];
  const change: SettingsUpdate = (current) => {
    const secrets = current[source].secrets.filter((saved) => !erasedLockIds.includes(saved.lock?.id));
    if (secret && shouldSave) secrets.push({ lock, secret });
    return { ...current, [source]: { ...current[source], secrets } };
  };
  return enqueueStorageOperation(
    () => saveChanges([change]),
    (hasSucceeded) => {
      if (secret && !(shouldSave && hasSucceeded)) pageSecrets.set(lock?.id, secret);
      else pageSecrets.delete(lock?.id);
      if (!secret || shouldSave) tabChannel.postMessage({ secretOf: lock?.id });
    },
  );
}

/** Replaces an unreadable record with the defaults plus `unsavedChanges`. */
export function eraseUnreadableSettings(): void {
  void enqueueStorageOperation(() => saveChanges([], true));
}

function subscribe(listener: () => void): () => void {
  listeners.add(listener);
  return () => listeners.delete(listener);
}

/** Returns undefined until the settings have been loaded. */
export function useSettings(): SettingsState | undefined {
  return useSyncExternalStore(subscribe, () => state);
}
