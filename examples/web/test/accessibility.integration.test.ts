// If SCREENSHOTS names a directory, this suite also saves a screenshot of each state that it checks.
import { join } from 'node:path';
import axe from 'axe-core';
import { describeInChromium } from '../../../test-support/chromium/chromium.ts';
import { setUpApp } from './app-harness.ts';

const VIEWPORTS = { phone: { width: 360, height: 780 }, desktop: { width: 1100, height: 860 } };

/** Runs in the page. Lists the controls that are smaller than the minimum touch target of 44 by 44 px. */
function listSmallControls(controls) {
  return controls
    .filter((control) => control.checkVisibility())
    .filter(({ offsetWidth, offsetHeight }) => Math.min(offsetWidth, offsetHeight) < 44)
    .map((control) => `too small: ${control.outerHTML}`);
}

describeInChromium('each screen, on a phone and a desktop, in light and dark', () => {
  const app = setUpApp();

  async function expectAccessible(state) {
    const { page } = app;
    await page.evaluate(axe.source);
    for (const [size, viewport] of Object.entries(VIEWPORTS)) {
      for (const scheme of ['light', 'dark']) {
        const view = `${state}-${size}-${scheme}`;
        await page.setViewport(viewport);
        await page.emulateMediaFeatures([
          { name: 'prefers-color-scheme', value: scheme },
          { name: 'prefers-reduced-motion', value: 'reduce' },
        ]);
        if (process.env.SCREENSHOTS) {
          await page.screenshot({ path: join(process.env.SCREENSHOTS, `${view}.png`), fullPage: true });
        }
        const { violations } = await page.evaluate('axe.run()');
        const faults = violations.flatMap(({ id, nodes }) => nodes.map(({ html }) => `${id}: ${html}`));
        const width = await page.evaluate('document.documentElement.scrollWidth');
        faults.push(...(await page.$$eval('button, input, a', listSmallControls)));
        expect({ view, faults, width }).toEqual({ view, faults: [], width: viewport.width });
      }
    }
  }

  test('lock', async () => {
    await app.expectText('Workshop');
    await expectAccessible('lock-none');
    await app.chooseSimulatedLock();
    await app.enterSecret('OpenSesame');
    await app.press('Open');
    await app.expectText('Lock opened');
    await expectAccessible('lock-open');
    await app.toggleSwitch('In range');
    await app.expectText('Cannot reach');
    await expectAccessible('lock-away');
    await app.shiftWallClock(60_000);
    await app.toggleSwitch('In range');
    await app.expectText('I see a lock');
    await expectAccessible('lock-arrived');
    await app.toggleSwitch('Remember it');
    await app.chooseSimulatedLock('Workshop');
    await app.expectText('no thermometer');
    await expectAccessible('lock-key');
  });

  test('board', async () => {
    await app.press('Board', 'link');
    await app.press('Start scan');
    await app.expectText('c0ffee');
    await expectAccessible('board-scan');
    await app.pickDevice('Nano 33');
    await app.press('On');
    await app.toggleSwitch('Notify');
    await app.expectText(/The last ([3-9]|\d\d) readings/);
    await app.shiftWallClock(4000);
    await app.expectText('a gap of');
    await expectAccessible('board');
  });

  test('light', async () => {
    await app.press('Light', 'link');
    await app.expectText(/Battery\s+100%/);
    await app.moveSlider('Red', 'End');
    await app.moveSlider('Green', 'PageUp', 'PageUp', 'PageUp', 'PageUp', 'PageUp');
    await app.runInSimulation('simulation.applyChange(() => (light.server.battery = 25))');
    await app.expectText('Battery low');
    await expectAccessible('light');
  });

  test('real devices, and a browser without Web Bluetooth', async () => {
    await app.toggleSwitch('Simulate devices');
    await app.expectText('Choose a lock');
    await expectAccessible('real');
    await app.toggleSwitch('Simulate devices');
    await app.page.evaluate('delete Navigator.prototype.bluetooth');
    await app.toggleSwitch('Simulate devices');
    await app.expectText('no Web Bluetooth');
    await expectAccessible('unsupported');
  });
});
