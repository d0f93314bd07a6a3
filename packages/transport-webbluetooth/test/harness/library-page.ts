import { join } from 'node:path';
import { GattServer, type Handler } from 'blueproxy';
import { buildSync } from 'esbuild';
import type { Page } from 'puppeteer-core';
import {
  type ChromiumHarness,
  type ChromiumOptions,
  chooseDevice,
  startChromium,
} from '../../../../test-support/chromium/chromium.ts';
import type { FakeDevice } from '../../../../test-support/chromium/fake-device.ts';
import { sensor } from './sensor.ts';

/** Registers hooks that give a suite one browser, and each test a new page with page.ts loaded. */
export function setUpLibraryPage(
  options?: Pick<ChromiumOptions, 'persistsPermissions'>,
): ChromiumHarness & { page: Page } {
  const harness = {} as ChromiumHarness & { page: Page };
  let pageErrors: unknown[];

  beforeAll(async () => {
    const { outputFiles } = buildSync({
      entryPoints: [join(import.meta.dirname, 'page.ts')],
      bundle: true,
      write: false,
    });
    const files = { '/': '<script src="/page.js"></script>', '/page.js': outputFiles[0]!.text };
    Object.assign(harness, await startChromium({ files, ...options }));
  }, 120_000);

  beforeEach(async () => {
    pageErrors = [];
    harness.page = await harness.browser.newPage();
    harness.page.on('pageerror', (error) => pageErrors.push(error));
    await harness.page.goto(harness.origin);
    // A chooser that opens before the browser has found its adapter may stay empty.
    await harness.page.evaluate('navigator.bluetooth.getAvailability()');
  });

  afterEach(async () => {
    await harness.bluez.reset();
    await harness.page.close();
    expect(pageErrors).toEqual([]);
  });

  afterAll(() => harness.close?.());
  return harness;
}

/** Serves a sensor and selects it in the chooser. Defines the globals `peripheral` and `level` in the page. */
export async function chooseSensor(
  { page, bluez }: ChromiumHarness & { page: Page },
  handler: Handler<typeof sensor.level> = { value: 7 },
): Promise<{ server: GattServer<typeof sensor>; device: FakeDevice }> {
  const server = new GattServer(sensor, { level: handler, model: { value: 'S1' }, serialNumber: { value: '0042' } });
  const device = await bluez.addDevice(server, { name: 'Sensor', services: ['fff0'] });
  await chooseDevice(page, 'Sensor', () =>
    page.evaluate(`central.find({ services: ['fff0'] }).then((found) => {
      window.peripheral = found;
      window.level = found.characteristic(sensor.level);
    })`),
  );
  return { server, device };
}
