import { describeInChromium, waitUntil } from '../../../test-support/chromium/chromium.ts';
import { PHONE, setUpApp } from './app-harness.ts';

const SAVED_TEXT = 'The password is saved in this browser';
const PAGE_ONLY_TEXT = 'The password is kept until you close or reload this page';
const NO_SECRET_TEXT = 'There is no password or key';

describeInChromium('the storage of a secret', () => {
  const app = setUpApp({ viewport: PHONE });
  const readStoredSecrets = async () => (await app.readSettings()).simulated.secrets;
  const frontDoor = { id: 'c0ffee000001', name: 'Front door' };

  async function savePassword() {
    await app.chooseSimulatedLock();
    await app.toggleSwitch('Remember it');
    await app.enterSecret('OpenSesame');
    await app.expectText(SAVED_TEXT);
  }

  test('a double click or a second Enter leaves it saved', async () => {
    await app.chooseSimulatedLock();
    await app.toggleSwitch('Remember it');
    await app.page.type('[name=secret]', 'first');
    await (await app.findControl('Use password')).click({ count: 2, delay: 100 });
    await app.expectText(SAVED_TEXT);
    await app.enterSecret('second');
    await app.page.keyboard.press('Enter');
    expect(await readStoredSecrets()).toEqual([{ lock: frontDoor, secret: { password: 'second' } }]);
  });

  test('it can be saved later, applies only to its lock, and is removed with that lock', async () => {
    await app.chooseSimulatedLock();
    await app.enterSecret('OpenSesame');
    await app.expectText(PAGE_ONLY_TEXT);
    await app.toggleSwitch('Remember it');
    await app.expectText(SAVED_TEXT);

    await app.chooseSimulatedLock('Workshop');
    await app.expectText(/There is no password or key.*holds a password for Front door/s);
    await app.press('Open');
    await app.expectText('Enter the key first');
    expect(await app.runInSimulation(`workshop.air.calls.filter(({ operation }) => operation === 'write')`)).toEqual(
      [],
    );

    await app.chooseSimulatedLock();
    await app.press('Open');
    await app.expectText('Lock opened');
    await app.press('Forget lock');
    await app.expectText('Choose a lock first');
    expect(await readStoredSecrets()).toEqual([]);
  });

  test('two tabs stay synchronized without being brought to the front', async () => {
    await savePassword();
    const otherTab = await app.openTab();
    await otherTab.expectText(SAVED_TEXT);
    expect(await otherTab.isOn('Remember it')).toBe(true);

    await otherTab.toggleSwitch('Remember it');
    await otherTab.expectText(PAGE_ONLY_TEXT);
    await app.expectText(NO_SECRET_TEXT);
    expect(await readStoredSecrets()).toEqual([]);

    await app.enterSecret('OpenSesame');
    await otherTab.expectText(SAVED_TEXT);
    await app.press('Forget password');
    await otherTab.expectText(NO_SECRET_TEXT);
    await otherTab.press('Open');
    await otherTab.expectText('Enter the password first');

    await otherTab.chooseSimulatedLock('Workshop');
    await app.expectText('Connected to Workshop');
  });

  test('erasing damaged settings does not store a secret that is shown as unsaved', async () => {
    await app.queryDatabase(`store.put('text', 'settings')`);
    await app.reload();
    await app.chooseSimulatedLock();
    await app.toggleSwitch('Remember it');
    await app.enterSecret('OpenSesame');
    await app.expectText(`${PAGE_ONLY_TEXT}. It cannot be remembered now`);
    await app.press('Erase saved settings');
    await app.expectNoText('damaged|cannot be remembered');
    expect([await app.getText(), await app.isOn('Remember it')]).toEqual([
      expect.stringContaining(PAGE_ONLY_TEXT),
      false,
    ]);
    expect((await app.readSettings()).simulated).toMatchObject({ lock: frontDoor, secrets: [] });
  });

  test('a secret that cannot be erased is shown as still saved', async () => {
    await savePassword();
    await app.page.evaluate(`{
      const { put } = IDBObjectStore.prototype;
      window.clearFault = () => void (IDBObjectStore.prototype.put = put);
      IDBObjectStore.prototype.put = function () { this.transaction.abort(); return put.apply(this, arguments); };
    }`);
    await app.press('Forget password');
    await app.expectText(/cannot save settings.*The password is still saved/s);
    expect(await readStoredSecrets()).toHaveLength(1);
    await app.press('Forget lock');
    await app.expectText('holds a password for Front door. It cannot be erased now');
    await app.page.evaluate('clearFault()');
    await app.press('Remove');
    await app.expectNoText('holds a password');
    expect([await app.getText(), await readStoredSecrets()]).toEqual([expect.not.stringContaining('cannot save'), []]);
  });

  describe('a record of version 1', () => {
    /** Stores a record exactly as the app's first release did. Users have such records, so do not change this sample. */
    async function storeVersion1(simulated) {
      await app.page.evaluate(`crypto.subtle
        .importKey('raw', new Uint8Array(32).fill(0xab), { name: 'HMAC', hash: 'SHA-256' }, false, ['sign'])
        .then((key) => void (window.key = key))`);
      await app.queryDatabase(`store.put({
        version: 1,
        source: 'simulated',
        real: { autoUnlock: true, lock: { id: 'k2Jq0Ew1n5Zr8mVx3cT7yA==', name: 'Bean' }, secret: { password: 'mine' } },
        simulated: ${simulated},
      }, 'settings')`);
      await app.reload();
    }

    test('loads completely, and is written as version 2 at the first change', async () => {
      await storeVersion1(`{ autoUnlock: true, lock: { id: 'c0ffee000002', name: 'Workshop' }, secret: { key } }`);
      await app.expectText(/Connected to Workshop.*The key is saved/s);
      await app.press('Open');
      await app.expectText('Lock opened');
      expect([await app.isOn('Auto-unlock'), (await app.readSettings()).version]).toEqual([true, 1]);

      await app.toggleSwitch('Auto-unlock');
      await waitUntil(async () => (await app.readSettings()).version === 2);
      const buildSourceSettings = (lock, secret, autoUnlock) => ({
        lock,
        autoUnlock,
        notify: false,
        secrets: [{ lock, secret }],
      });
      expect(await app.readSettings()).toEqual({
        version: 2,
        source: 'simulated',
        real: buildSourceSettings({ id: 'k2Jq0Ew1n5Zr8mVx3cT7yA==', name: 'Bean' }, { password: 'mine' }, true),
        simulated: buildSourceSettings(
          { id: 'c0ffee000002', name: 'Workshop' },
          { key: { extractable: false } },
          false,
        ),
      });
    });

    test('keeps a secret that has no lock, until the user assigns it to one', async () => {
      await storeVersion1(`{ autoUnlock: false, lock: undefined, secret: { password: 'OpenSesame' } }`);
      await app.chooseSimulatedLock();
      await app.expectText(/There is no password or key.*a password for a lock that was forgotten/s);
      await app.press('Use for this lock');
      await app.expectText(SAVED_TEXT);
      expect(await readStoredSecrets()).toEqual([{ lock: frontDoor, secret: { password: 'OpenSesame' } }]);
    });
  });
});
