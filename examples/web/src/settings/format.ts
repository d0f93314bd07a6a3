// The format of the stored settings. The property names are the stored keys, so renaming one needs a new version.
const VERSION = 2;

export type Source = 'real' | 'simulated';
/** A key is a CryptoKey that cannot be exported: scripts on this origin can sign with it, but not read it. */
export type Secret = { password: string } | { key: CryptoKey };

/** A device is identified by its `id`. Its `name` is only for display. */
export interface SavedDevice {
  id: string;
  name: string;
}

export interface SavedSecret {
  /** Undefined if a version 1 record had the secret while no lock was chosen. */
  lock?: SavedDevice;
  secret: Secret;
}

export interface SourceSettings {
  lock?: SavedDevice;
  board?: SavedDevice;
  light?: SavedDevice;
  autoUnlock: boolean;
  notify: boolean;
  /** At most one per lock, and only those that the user chose to save. */
  secrets: SavedSecret[];
}

/** Real and simulated devices have separate settings, so that using the simulation overwrites no real setting. */
export interface Settings extends Record<Source, SourceSettings> {
  version: typeof VERSION;
  source: Source;
}

const DEFAULT_SOURCE_SETTINGS: SourceSettings = { autoUnlock: false, notify: false, secrets: [] };
export const DEFAULT_SETTINGS: Settings = {
  version: VERSION,
  source: 'simulated',
  real: DEFAULT_SOURCE_SETTINGS,
  simulated: DEFAULT_SOURCE_SETTINGS,
};

/** The record is corrupt or has an unknown version. It may contain secrets, so it is erased only on the user's request. */
export class UnreadableSettingsError extends Error {
  readonly code: 'damaged' | 'other-version';

  constructor(code: 'damaged' | 'other-version') {
    super(`Unreadable settings: ${code}`);
    this.code = code;
  }
}

function isOptionalSavedDevice(value: unknown): boolean {
  const { id, name } = Object(value);
  return value === undefined || (typeof id === 'string' && id.trim() !== '' && typeof name === 'string');
}

function isSavedSecret(value: unknown): boolean {
  const { lock, secret } = Object(value);
  return isOptionalSavedDevice(lock) && (typeof secret?.password === 'string' || secret?.key instanceof CryptoKey);
}

function isSourceSettings(value: unknown): boolean {
  const { lock, board, light, autoUnlock, notify, secrets } = Object(value);
  return (
    [lock, board, light].every(isOptionalSavedDevice) &&
    [autoUnlock, notify].every((flag) => typeof flag === 'boolean') &&
    Array.isArray(secrets) &&
    secrets.every(isSavedSecret)
  );
}

/** Version 1 had one secret, which was sent to whichever lock was chosen. The migration assigns it to that lock. */
function migrateVersion1(sourceSettings: unknown): unknown {
  const { lock, secret, autoUnlock } = Object(sourceSettings);
  return { lock, autoUnlock, notify: false, secrets: secret === undefined ? [] : [{ lock, secret }] };
}

/** Validates a stored record, and migrates it from version 1. Throws `UnreadableSettingsError` if it is invalid. */
export function parseSettings(stored: unknown): Settings {
  if (stored === undefined) return DEFAULT_SETTINGS;
  const { version, source, real, simulated } = Object(stored);
  if (version === 1) {
    return parseSettings({
      version: VERSION,
      source,
      real: migrateVersion1(real),
      simulated: migrateVersion1(simulated),
    });
  }
  if (typeof version === 'number' && version !== VERSION) throw new UnreadableSettingsError('other-version');
  const isSource = source === 'real' || source === 'simulated';
  if (version === VERSION && isSource && isSourceSettings(real) && isSourceSettings(simulated))
    return stored as Settings;
  throw new UnreadableSettingsError('damaged');
}
