// Stores the settings as one record in IndexedDB, which is the only browser storage that accepts a CryptoKey.
import { DEFAULT_SETTINGS, type Settings, UnreadableSettingsError, parseSettings } from './format.ts';

const STORE_NAME = 'settings';
const RECORD_KEY = 'settings';

export type SettingsUpdate = (settings: Settings) => Settings;

function promisifyRequest<T>(request: IDBRequest<T>): Promise<T> {
  return new Promise((resolve, reject) => {
    request.onsuccess = () => resolve(request.result);
    request.onerror = () => reject(request.error);
  });
}

/** Opens the database for each transaction, because clearing the site's data permanently closes an open connection. */
async function runTransaction<T>(
  mode: IDBTransactionMode,
  operation: (store: IDBObjectStore) => Promise<T>,
): Promise<T> {
  const request = indexedDB.open('blueproxy-companion');
  request.onupgradeneeded = () => request.result.createObjectStore(STORE_NAME);
  const database = await promisifyRequest(request);
  try {
    const transaction = database.transaction(STORE_NAME, mode);
    const committed = new Promise((resolve, reject) => {
      transaction.oncomplete = resolve;
      transaction.onabort = () => reject(transaction.error ?? new Error('The transaction was aborted'));
    });
    return (await Promise.all([operation(transaction.objectStore(STORE_NAME)), committed]))[0];
  } finally {
    database.close();
  }
}

const readSettings = async (store: IDBObjectStore): Promise<Settings> =>
  parseSettings(await promisifyRequest(store.get(RECORD_KEY)));

export function loadSettings(): Promise<Settings> {
  return runTransaction('readonly', readSettings);
}

/** Applies `change` to the stored record, which another tab may have written. Rejects if that is unreadable, unless `canErase`. */
export function changeSettings(change: SettingsUpdate, canErase: boolean): Promise<Settings> {
  return runTransaction('readwrite', async (store) => {
    const current = await readSettings(store).catch((error: unknown) => {
      if (canErase && error instanceof UnreadableSettingsError) return DEFAULT_SETTINGS;
      throw error;
    });
    const settings = change(current);
    await promisifyRequest(store.put(settings, RECORD_KEY));
    return settings;
  });
}
