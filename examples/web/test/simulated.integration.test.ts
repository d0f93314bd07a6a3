import { describeInChromium, waitUntil } from '../../../test-support/chromium/chromium.ts';
import { setUpApp } from './app-harness.ts';

describeInChromium('the app with simulated devices', () => {
  const app = setUpApp({ hasFakeClock: true });

  describe('lock', () => {
    test('the correct password moves the bolt, and each response is shown', async () => {
      await app.chooseSimulatedLock();
      await app.expectText('21.0 °C');
      await app.enterSecret('OpenSesame');
      await app.press('Open');
      await app.expectText(/Lock opened.*The bolt is open/s);
      await app.advanceTime(4000);
      await app.expectText(/Lock closed.*The bolt is shut/s);
    });

    test('wrong passwords leave it closed, and cause a lockout with a countdown', async () => {
      await app.chooseSimulatedLock();
      await app.enterSecret('OpenBarley');
      const countAttempts = () =>
        app.runInSimulation(`door.air.calls.filter(({ bytes }) => bytes?.includes(0x42)).length`);
      const attemptOpen = async () => {
        const before = await countAttempts();
        await app.press('Open');
        await waitUntil(async () => (await countAttempts()) > before);
        await app.expectNoText('Opening');
      };
      for (let attemptIndex = 0; attemptIndex < 3; attemptIndex++) await attemptOpen();
      await app.expectText(/Incorrect password!\s+Temperature/);
      // The third wrong attempt causes a 5 s lockout, and each further one doubles it, up to five minutes.
      for (let attemptIndex = 3; attemptIndex < 9; attemptIndex++) {
        await app.advanceTime(200_000, 200_000);
        await attemptOpen();
      }
      await attemptOpen();
      await app.expectText(/Try again in (5 min|4 min \d+ s)/);
      await app.advanceTime(250_000, 250_000);
      await app.expectText(/Try again in \d+ s/);
      await app.advanceTime(60_000, 60_000);
      await app.expectNoText('Try again|Too many');
      expect(await app.getText()).toContain('The bolt is shut');
    });

    test('a key is rejected as a password', async () => {
      await app.chooseSimulatedLock();
      await app.toggleSwitch('Remember it');
      for (const key of ['ab'.repeat(32), `"${'AB '.repeat(31)}`]) {
        await app.page.$eval('input[name=secret]', (field) => field.select());
        await app.page.focus('[name=secret]');
        await app.page.keyboard.sendCharacter(key);
        await app.expectNoText('This looks like a key');
        await app.page.keyboard.press('Enter');
        await app.expectText('This looks like a key');
      }
      await app.press('Open');
      await app.expectText('Enter the password first');
      expect((await app.readSettings()).simulated.secrets).toEqual([]);
    });

    test('the battery shows its percentage and warnings, and a slow read does not overwrite them', async () => {
      await app.runInSimulation(`door.air.delay('read', 5000)`);
      await app.chooseSimulatedLock();
      await waitUntil(() => app.runInSimulation(`door.air.calls.some(({ operation }) => operation === 'read')`));
      for (const [percent, expectedText, tone] of [
        [31, /31% 2\.5425 V(?!.*Battery)/s, 'green'],
        [29, /29% 2\.5075 V\s+Battery low/, 'orange'],
        [1, /1% 2\.0175 V\s+Battery very low/, 'red'],
        [0, /0% 2\.0000 V\s+Battery empty/, 'red'],
      ]) {
        await app.runInSimulation(`door.server.battery = ${percent}`);
        await app.expectText(expectedText);
        const bar = await app.page.$eval('.bar', (bar) => [bar.firstChild.style.width, bar.dataset.tone]);
        expect(bar).toEqual([`${percent}%`, tone]);
      }
      await app.advanceTime(5000, 1000);
      expect(await app.getText()).toContain('Battery empty');
    });

    test('it cannot be opened while out of range, and reconnects automatically', async () => {
      await app.chooseSimulatedLock();
      await app.toggleSwitch('In range');
      await app.expectText(/Cannot reach Front door.*Open is off.*21\.0 °C\s+Last read/s);
      expect(await app.isDisabled('Open')).toBe(true);
      await app.toggleSwitch('In range');
      await app.expectText(/Connected to Front door.*21\.0 °C.*3\.5225 V/s);
      await app.expectNoText('Last read');
      expect(await app.isDisabled('Open')).toBe(false);
    });

    test('it can be operated by keyboard alone', async () => {
      const tabTo = (text) =>
        waitUntil(async () => {
          await app.page.keyboard.press('Tab');
          return app.page.evaluate(
            (start) => (document.activeElement.ariaLabel ?? document.activeElement.textContent).startsWith(start),
            text,
          );
        });
      await app.expectText('c0ffee');
      await tabTo('Front door');
      await app.page.keyboard.press('Enter');
      await app.expectText('Use password');
      await tabTo("The lock's password");
      await app.page.keyboard.type('OpenSesame\n');
      await app.expectText(/Connected to.*Forget password/s);
      expect(await app.page.evaluate(() => document.activeElement.name)).toBe('secret');
      await tabTo('Open');
      await app.page.keyboard.press('Space');
      await app.expectText('Lock opened');
    });
  });

  describe('arrival notice', () => {
    /** Takes the lock out of range for `downtimeMs`, and returns the page's text after it has reconnected. */
    async function reconnectAfter(downtimeMs) {
      await app.toggleSwitch('In range');
      await app.expectText('Cannot reach');
      await app.advanceTime(downtimeMs, downtimeMs);
      await app.toggleSwitch('In range');
      await app.expectText('Connected to');
      return app.getText();
    }

    beforeEach(async () => {
      await app.chooseSimulatedLock();
      await app.enterSecret('OpenSesame');
    });

    test('with auto-unlock, accepting the notice opens the lock, and proximity alone does not', async () => {
      await app.toggleSwitch('Auto-unlock');
      expect(await reconnectAfter(60_000)).toMatch(/I see a lock.*The bolt is shut/s);
      await app.press('Open it');
      await app.expectText('The bolt is open');
    });

    test('without auto-unlock or without a secret, accepting the notice only shows the lock screen', async () => {
      await reconnectAfter(60_000);
      await app.findControl('Show it');
      await app.toggleSwitch('Auto-unlock');
      await app.findControl('Open it');
      await app.press('Forget password');
      await app.findControl('Show it');
      await app.toggleSwitch('Auto-unlock');
      await app.enterSecret('OpenSesame');
      await app.press('Board', 'link');
      await app.press('Show it');
      await app.expectText('Connected to Front door');
      expect(await app.getText()).not.toMatch(/Opening|Lock opened|I see a lock/);
    });

    test('it closes on link loss or Open, and appears after each long disconnection but not a short one', async () => {
      await app.toggleSwitch('Auto-unlock');
      expect(await reconnectAfter(60_000)).toContain('I see a lock');
      await app.toggleSwitch('In range');
      await app.expectText('Cannot reach');
      expect(await app.getText()).not.toContain('I see a lock');
      await app.toggleSwitch('In range');
      await app.expectText('Connected to');
      expect(await app.getText()).not.toMatch(/I see a lock|The bolt is open/);
      expect(await reconnectAfter(60_000)).toContain('I see a lock');
      await app.press('Dismiss');
      await app.expectNoText('I see a lock');
      expect(await reconnectAfter(60_000)).toContain('I see a lock');
      await app.press('Open');
      await app.expectText('Lock opened');
      expect(await app.getText()).not.toContain('I see a lock');
    });

    test('a hidden page shows a system notification, and a click on it opens the lock', async () => {
      const { browser, origin } = app.harness;
      await browser.defaultBrowserContext().overridePermissions(origin, ['notifications']);
      await app.toggleSwitch('Auto-unlock');
      await app.page.evaluate(() => Object.defineProperty(document, 'hidden', { value: true }));
      // Chromium loses a notification if notifications are listed while it is being shown, so wait until it is shown.
      await app.page.evaluate(`{
        const show = ServiceWorkerRegistration.prototype.showNotification;
        window.shown = new Promise((resolve) => {
          ServiceWorkerRegistration.prototype.showNotification = function (...details) {
            const showing = show.apply(this, details);
            resolve(showing);
            return showing;
          };
        });
        undefined;
      }`);
      await reconnectAfter(60_000);
      await app.page.evaluate('shown');
      const worker = await (await browser.waitForTarget((target) => target.type() === 'service_worker')).worker();
      const getNotificationTitles = () =>
        worker.evaluate('registration.getNotifications().then((list) => list.map(({ title }) => title))');
      expect([await getNotificationTitles(), await app.getText()]).toEqual([
        ['I see a lock'],
        expect.stringContaining('bolt is shut'),
      ]);
      await worker.evaluate(`registration.getNotifications().then(([notification]) => {
        dispatchEvent(Object.assign(new NotificationEvent('notificationclick', { notification }), {
          waitUntil: (work) => work.catch(() => {}),
        }));
      })`);
      await app.expectText('The bolt is open');
      await browser.defaultBrowserContext().clearPermissionOverrides();
    });
  });

  describe('settings', () => {
    test('a reload restores the lock, but not a secret that the user did not save', async () => {
      await app.chooseSimulatedLock();
      await app.enterSecret('OpenSesame');
      const stored = await app.readSettings();
      expect(stored).toMatchObject({ version: 2, simulated: { lock: { name: 'Front door' } } });
      expect(JSON.stringify(stored)).not.toContain('OpenSesame');
      await app.reload();
      await app.expectText(/Connected to Front door.*Use password/s);
    });

    test('a key is validated, saved as non-extractable, and removed on request', async () => {
      await app.chooseSimulatedLock('Workshop');
      await app.toggleSwitch('Remember it');
      await app.page.type('[name=secret]', 'ab\n');
      await app.expectText('A key is 64 hex digits');
      await app.enterSecret('ab'.repeat(31));
      expect((await app.readSettings()).simulated.secrets[0].secret).toEqual({ key: { extractable: false } });
      await app.reload();
      await app.press('Open');
      await app.expectText('Lock opened');
      await app.press('Forget key');
      await app.expectText('There is no password or key');
      expect((await app.readSettings()).simulated.secrets).toEqual([]);
    });

    test.each([
      [{ version: 3, locks: ['a'] }, 'from another version'],
      [{ version: 1, source: 'real', real: { lock: 5 } }, 'damaged'],
      ['text', 'damaged'],
    ])('%j is kept until the user erases it', async (record, expectedText) => {
      await app.queryDatabase(`store.put(${JSON.stringify(record)}, 'settings')`);
      await app.reload();
      await app.expectText(expectedText);
      await app.chooseSimulatedLock();
      expect(await app.readSettings()).toEqual(record);
      await app.press('Erase saved settings');
      await waitUntil(async () => (await app.readSettings()).simulated);
      await app.reload();
      await app.expectText('Connected to Front door');
    });
  });

  test('board: LED, read, notify, chart, link loss and disconnect', async () => {
    await app.chooseSimulatedBoard();
    await app.press('On');
    await app.expectText('The LED is on');
    await app.press('Off');
    await app.expectText('The LED is off');
    await app.press('Read');
    await app.expectText(/Temperature\s+2\d °C/);

    await app.toggleSwitch('Notify');
    await app.toggleSwitch('In range');
    await app.expectText('Cannot reach');
    expect(await app.isDisabled('On')).toBe(true);
    await app.moveSlider('Room', 'Home');
    await app.toggleSwitch('In range');
    await app.expectText(/The last \d+ readings, from -\d\d to 2\d °C/);

    await app.press('Disconnect');
    await app.expectText('Start scan');
  });

  test('light: the lamp ends at the values of the sliders, which are disabled while it is disconnected', async () => {
    await app.press('Light', 'link');
    await app.expectText(/Connected to Desk lamp.*The light is off.*Battery\s+100%/s);
    await app.moveSlider('Red', 'End');
    await app.moveSlider('Green', ...Array(40).fill('ArrowRight'));
    await app.expectText('The lamp shows red 255, green 40, blue 0');
    await app.moveSlider('Charge', 'ArrowLeft');
    await app.expectText(/Battery\s+99%/);

    await app.toggleSwitch('In range');
    await app.expectText('Cannot reach');
    expect(await app.isDisabled('Blue', 'slider')).toBe(true);
    await app.toggleSwitch('In range');
    await app.expectText(/Connected to.*Red\s+255/s);
    await app.moveSlider('Blue', 'End');
    await app.expectText('The lamp shows red 255, green 40, blue 255');
  });
});
