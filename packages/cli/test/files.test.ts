import fs, { mkdtempSync, readFileSync, readdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { writeFileAtomically } from '../src/atomic-write.ts';
import { loadSensorKeys } from '../src/input/sensor-keys.ts';
import { Settings } from '../src/lock/settings.ts';
import { selectProxies } from '../src/transports/proxies.ts';

// Jest cannot load this ESM-only package.
jest.mock('env-paths', () => ({ __esModule: true, default: () => ({ config: mockDirectory }) }));

const SENSOR_KEY = '00112233445566778899aabbccddeeff';
let mockDirectory: string;

beforeEach(() => {
  delete process.env.BLUEPROXY_CONFIG_DIR;
  mockDirectory = mkdtempSync(join(process.env.BLUEPROXY_TEST_DIRECTORY!, 'files-'));
});
afterEach(() => jest.restoreAllMocks());

/** Writes `text` in Latin-1, which equals Windows-1252 for these letters, and returns the path. */
function writeLatin1File(name: string, text: string): string {
  const path = join(mockDirectory, name);
  writeFileSync(path, text, 'latin1');
  return path;
}

test.each(['mac,key', '"MAC Address";"Bind key"', 'device_id\tbindkey\taddress', '# Küche'])(
  'a keys file may start with %j',
  async (firstLine) => {
    const path = writeLatin1File('keys', `${firstLine}\r\nAA:BB:CC:DD:EE:FF,${SENSOR_KEY}\r\n`);
    expect(await loadSensorKeys(path)).toEqual({ aabbccddeeff: SENSOR_KEY });
  },
);

test('a header row selects the columns of a keys file', async () => {
  const path = writeLatin1File('keys', `,Key,Sensor,Notes,MAC\n,${SENSOR_KEY},"Küche, oben",,aabbccddeeff\n`);
  expect(await loadSensorKeys(path)).toEqual({ aabbccddeeff: SENSOR_KEY });
});

test('a mistyped first entry is not mistaken for a header row', async () => {
  const path = writeLatin1File('keys', `kitchen,key\naabbccddeeff,${SENSOR_KEY}`);
  await expect(loadSensorKeys(path)).rejects.toThrow('Line 1 of the keys file');
});

test('a proxies file may have a header row', async () => {
  const proxies = await selectProxies({
    proxiesFile: writeLatin1File('proxies', 'key;name;host;port\n;hall;a.invalid;\n;;b.invalid;6054\n'),
  });
  expect(proxies.map(({ name }) => name)).toEqual(['hall', 'b.invalid:6054']);
});

test('settings with undecodable bytes are read, but not rewritten', () => {
  const text = '{ "version": 1, "note": "Küche", "lock": { "id": "aabbccddeeff" } }';
  const path = writeLatin1File('settings.json', text);
  expect(new Settings().loadLock()?.id).toBe('aabbccddeeff');
  expect(() => new Settings().saveLock({ id: '001122334455' })).toThrow('not UTF-8');
  expect(readFileSync(path, 'latin1')).toBe(text);
});

test('a lock whose name has U+FFFD can be replaced', () => {
  new Settings().saveLock({ id: 'aabbccddeeff', name: 'T\ufffdr' });
  expect(new Settings().loadLock()?.name).toBe('T\ufffdr');
  new Settings().saveLock({ id: '001122334455' });
  expect(new Settings().loadLock()?.id).toBe('001122334455');
});

test('a short write does not replace a file with a truncated one', () => {
  const path = writeLatin1File('file', 'old');
  const { writeSync } = fs;
  // On a full disk, write(2) stores the bytes that fit and returns their count.
  jest.spyOn(fs, 'writeSync').mockImplementation((descriptor, data) => writeSync(descriptor, data.slice(0, 2)));
  writeFileAtomically(path, 'new content');
  expect([readFileSync(path, 'utf8'), readdirSync(mockDirectory)]).toEqual(['new content', ['file']]);
});
