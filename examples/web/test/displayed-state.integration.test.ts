import { describeInChromium, waitUntil } from '../../../test-support/chromium/chromium.ts';
import { PHONE, setUpApp } from './app-harness.ts';

/** Returns a page script that makes `operation` fail on `device`, until `clearFault()` is called. */
const buildFaultScript = (device, operation, options = '{}') =>
  `void (window.clearFault = ${device}.air.fail('${operation}', new Error('ATT 0x0e'), ${options}))`;

describeInChromium('the displayed state matches the devices', () => {
  const app = setUpApp({ hasFakeClock: true, viewport: PHONE });

  describe('lock', () => {
    test('a lock out of range is shown as unreachable, and its readings update after it connects', async () => {
      await app.expectText('c0ffee');
      await app.toggleSwitch('In range');
      await app.advanceTime(3000);
      await app.expectText('No longer detected');
      await app.pickDevice('Front door');
      await app.expectText('Connecting to Front door');
      await app.advanceTime(4000);
      await app.expectText(/Cannot reach Front door.*Bluetooth may be off.*Open is off until it is back/s);
      expect(await app.getText()).not.toMatch(/Connecting|Disconnected/);
      await app.toggleSwitch('In range');
      await app.expectText('21.0 °C');
      await app.moveSlider('Temperature', 'Home');
      await app.advanceTime(5000);
      await app.expectText('-20.0 °C');
    });

    test("a lock with a key and no sensors is shown as such, and can be put in range from another lock's panel", async () => {
      await app.chooseSimulatedLock('Workshop');
      await app.expectText(/needs a key.*no thermometer.*no battery gauge/s);
      await app.press('Password', 'radio');
      await app.enterSecret('OpenSesame');
      await app.press('Open');
      await app.expectText('Enter the key first');
      await app.toggleSwitch('In range');
      await app.chooseSimulatedLock();
      await app.press('Scan again');
      await app.expectNoText('c0ffee000002');
      await app.toggleSwitch('Workshop: In range');
      await app.expectText('c0ffee000002');
    });

    test('an error disappears when its cause is fixed', async () => {
      await app.chooseSimulatedLock();
      await app.press('Open');
      await app.expectText('Enter the password first');
      await app.enterSecret('ab'.repeat(3));
      await app.expectNoText('Enter the password');
      await app.press('Open');
      await app.expectText('Incorrect password!');
      await app.enterSecret('OpenSesame');
      await app.expectNoText('Incorrect');
      await app.page.keyboard.sendCharacter('ab'.repeat(32));
      await app.page.keyboard.press('Enter');
      await app.expectText('This looks like a key');
      await app.press('Key', 'radio');
      await app.expectNoText('This looks like a key');
    });

    test('"It may have opened" stays after a reconnection, until it is acknowledged', async () => {
      await app.chooseSimulatedLock();
      await app.enterSecret('OpenSesame');
      await app.runInSimulation(`void simulation.subscribe(() => door.server.isOpen && door.air.dropLink())`);
      await app.press('Open');
      await app.expectText(/Connected to.*It may have opened/s);
      await app.advanceTime(60_000, 20_000);
      await app.expectText('It may have opened');
      await app.press('Got it');
      await app.expectNoText('It may have opened');
    });

    test('an unresponsive lock is shown as pending, then times out, and does not open late', async () => {
      await app.chooseSimulatedLock();
      await app.enterSecret('OpenSesame');
      await app.expectText('21.0 °C');
      await app.runInSimulation(`door.air.delay('write', 15_000)`);
      await app.press('Open');
      await app.advanceTime(3000);
      await app.expectText(/Waiting for Front door.*Opening…/s);
      await app.advanceTime(8000);
      await app.expectText('Not opened. The lock did not answer');
      await app.runInSimulation(`door.air.delay('write', 0)`);
      await app.advanceTime(30_000, 1000);
      expect(await app.runInSimulation('door.air.calls.some(({ bytes }) => bytes?.includes(0x53))')).toBe(false);
      await app.press('Open');
      await app.expectText('Lock opened');
    });

    test('Open does not queue behind a reading that gets no response', async () => {
      await app.chooseSimulatedLock();
      await app.enterSecret('OpenSesame');
      await app.expectText('21.0 °C');
      await app.runInSimulation(`door.server.update = async () => {}; door.air.dropLink()`);
      await app.advanceTime(2000);
      await app.expectText('Waiting for Front door');
      await app.runInSimulation(`delete door.server.update`);
      await app.press('Open');
      await app.expectText('Lock opened');
      // If Open had waited, the reading would have timed out first.
      expect(await app.getText()).not.toContain('No new reading');
    });
  });

  describe('board', () => {
    beforeEach(() => app.chooseSimulatedBoard());

    test('while disconnected its reading is stale and Notify can be toggled, and the chart then shows the gap', async () => {
      await app.toggleSwitch('Notify');
      await app.advanceTime(3000);
      await app.expectText(/The last \d+ readings/);
      await app.toggleSwitch('In range');
      await app.expectText(/Cannot reach.*°C\s+Last read at/s);
      await app.toggleSwitch('Notify');
      expect(await app.isOn('Notify')).toBe(false);
      await app.toggleSwitch('Notify');
      await app.advanceTime(20_000, 5000);
      await app.toggleSwitch('In range');
      await app.expectText(/a gap of [2-9]\d s/);
      await app.expectNoText('Last read');
      const [before, after] = await app.page.$$eval('.chart polyline', (lines) =>
        lines.map(({ points }) => [...points].map(({ x }) => x)),
      );
      expect(after[0] - before.at(-1)).toBeGreaterThan(50);
    });

    test('each failure is shown, and disappears when the operation succeeds', async () => {
      await app.runInSimulation(buildFaultScript('board', 'subscribe'));
      await app.toggleSwitch('Notify');
      await app.expectText('Notify does not work. The board refused.');
      await app.advanceTime(5000);
      await app.expectNoText('Notify does not work');

      await app.runInSimulation(buildFaultScript('board', 'write', '{ applied: true }'));
      await app.press('On');
      await app.expectText('The LED may not have switched');
      await app.page.waitForSelector('::-p-xpath(//button[@aria-pressed="true"][.="On"])');
      await app.press('Off');
      await app.expectNoText('may not have switched');

      await app.toggleSwitch('Notify');
      await app.runInSimulation(`board.air.delay('read', Infinity)`);
      await app.press('Read');
      await app.advanceTime(2000);
      await app.expectText('Waiting for Nano');
      await app.advanceTime(9000);
      await app.expectText('No new reading. The board did not answer.');
    });

    test('it reconnects with Notify after a reload, and a write without a response leaves the LED unknown', async () => {
      await app.toggleSwitch('Notify');
      await app.reload();
      await app.expectText(/Connected to Nano.*\d °C.*are reset at each reload/s);
      expect(await app.isOn('Notify')).toBe(true);

      await app.page.waitForSelector('[aria-pressed=true]');
      await app.runInSimulation(`board.air.delay('write', Infinity)`);
      await app.press('On');
      await app.advanceTime(11_000, 1000);
      await app.expectText(/The board did not answer.*The LED is on/s);
      expect(await app.page.$('[aria-pressed=true]')).toBeNull();
    });
  });

  describe('light', () => {
    beforeEach(async () => {
      await app.press('Light', 'link');
      await app.expectText(/Blue\s+0.*100%/s);
    });

    test('failures are shown, and the sliders match the lamp again afterwards', async () => {
      await app.runInSimulation(buildFaultScript('light', 'read', '{ times: Infinity }') + '; light.air.dropLink()');
      await app.expectText(/Connected to.*Last read at.*No new reading. The light refused./s);
      await app.runInSimulation('clearFault()');
      await app.runInSimulation(
        buildFaultScript('light', 'subscribe', '{ times: Infinity }') + '; light.air.dropLink()',
      );
      await app.expectText('It sends no updates');
      await app.runInSimulation('light.server.battery = 3');
      await app.advanceTime(5000);
      await app.expectText(/3%\s+Battery very low/);
      await app.runInSimulation('clearFault()');
      await app.advanceTime(5000);
      await app.expectNoText('No new reading|Last read|no updates');

      await app.runInSimulation(buildFaultScript('light', 'write'));
      await app.moveSlider('Red', 'End');
      await app.expectText(/Red\s+0.*The colour may not have changed.*shows red 0/s);
      await app.moveSlider('Red', 'End');
      await app.expectText(/Red\s+255.*shows red 255/s);
      await app.expectNoText('may not have changed');

      // The write reaches the device, but neither it nor the following read gets a response.
      await app.runInSimulation(`light.air.delay('write', Infinity)`);
      await app.moveSlider('Blue', 'End');
      await app.advanceTime(11_000, 1000);
      await app.expectText(/Blue\s+0\s+Last read at.*The light did not answer.*blue 255/s);
    });

    test('moving one slider before the colour is known changes only that level', async () => {
      await app.runInSimulation(`light.air.inRange = false;
        const { characteristics } = light.air.services[0];
        const session = { id: 'other', mtu: 23, signal: new AbortController().signal };
        characteristics[3].write(Uint8Array.of(10, 200, 90), session);
        light.air.delay('read', 9000);
        light.air.inRange = true`);
      await app.expectText(/(Connected to|Waiting for) Desk lamp.*Last read at.*green 200/s);
      await app.moveSlider('Red', 'ArrowRight');
      await app.runInSimulation(`light.air.delay('read', 0)`);
      await waitUntil(async () => {
        await app.advanceTime(1000);
        return /Red\s+1\s+Green\s+200\s+Blue\s+90.*red 1, green 200, blue 90/s.test(await app.getText());
      });
    });
  });
});
