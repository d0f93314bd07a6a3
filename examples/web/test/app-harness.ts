import { execFile } from 'node:child_process';
import { mkdtempSync, readFileSync, readdirSync, rmSync, statSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { buildSync } from 'esbuild';
import type { ElementHandle, Page, Viewport } from 'puppeteer-core';
import {
  type ChromiumHarness,
  type ChromiumOptions,
  waitUntil,
  startChromium,
} from '../../../test-support/chromium/chromium.ts';

const WAIT_TIMEOUT_MS = 20_000;
let appBuild: Promise<ChromiumOptions['files']> | undefined;

/** Builds the app in development mode, in which StrictMode runs every effect twice and React reports misuse. */
async function buildApp(): Promise<ChromiumOptions['files']> {
  const directory = mkdtempSync(join(tmpdir(), 'blueproxy-app-'));
  const vite = join(dirname(require.resolve('vite/package.json')), 'bin/vite.js');
  try {
    await promisify(execFile)(
      process.execPath,
      [vite, 'build', join(import.meta.dirname, '..'), '--outDir', directory],
      {
        env: { ...process.env, NODE_ENV: 'development' },
      },
    );
    const names = readdirSync(directory, { recursive: true, encoding: 'utf8' });
    const files = names.filter((name) => statSync(join(directory, name)).isFile());
    return Object.fromEntries(
      files.map((name) => [`/${name.replace('index.html', '')}`, readFileSync(join(directory, name))]),
    );
  } finally {
    rmSync(directory, { recursive: true, force: true });
  }
}

/** Builds a script that installs a fake clock in the page. The clock follows real time, and tests can also advance it. */
function buildClock(): string {
  const contents = `
    // shouldAdvanceTime is not used, because it counts timer callbacks and so runs slow on a busy machine.
    const realPerformance = performance;
    let lastTickAt = realPerformance.now();
    setInterval(() => {
      const elapsed = Math.floor(realPerformance.now() - lastTickAt);
      lastTickAt += elapsed;
      // The limit stops a stall from skipping a message that is shown for only a few seconds.
      clock.tick(Math.min(elapsed, 250));
    }, 10);
    window.clock = require('@sinonjs/fake-timers').install({
      now: Date.now(),
      toFake: ['Date', 'performance', 'setTimeout', 'clearTimeout', 'setInterval', 'clearInterval'],
    });`;
  const stdin = { contents, resolveDir: import.meta.dirname };
  return buildSync({ stdin, bundle: true, write: false, external: ['util', 'timers'] }).outputFiles[0]!.text;
}

export const DESKTOP: Viewport = { width: 1100, height: 900 };
export const PHONE: Viewport = { width: 360, height: 640, isMobile: true, hasTouch: true };

/** Drives the app as a user would: it finds controls by their accessible names, and checks the visible text. */
export class AppDriver {
  harness!: ChromiumHarness;
  page!: Page;
  /** Opens the app in another tab, which is closed after the test. */
  openTab!: () => Promise<AppDriver>;

  /** Waits for a control, and scrolls it to the middle of the window so that the fixed bars do not cover it. */
  async findControl(name: string, role = 'button'): Promise<ElementHandle> {
    await this.page.bringToFront();
    const control = await this.page.waitForSelector(`::-p-aria([name="${name}"][role="${role}"])`);
    await control!.evaluate((element) => element.scrollIntoView({ block: 'center' }));
    return control!;
  }

  async press(name: string, role = 'button'): Promise<void> {
    const control = await this.findControl(name, role);
    await waitUntil(() => control.evaluate((element) => !element.matches(':disabled')));
    await control.click();
  }

  async isOn(name: string): Promise<boolean> {
    return (await this.findControl(name, 'switch')).evaluate((element) => element.matches(':checked'));
  }

  toggleSwitch(name: string): Promise<void> {
    return this.press(name, 'switch');
  }

  async moveSlider(name: string, ...keys: Parameters<Page['keyboard']['press']>[0][]): Promise<void> {
    const slider = await this.page.waitForSelector(`::-p-aria([name="${name}"][role="slider"])`);
    for (const key of keys) await slider!.press(key);
  }

  async enterSecret(text: string): Promise<void> {
    await this.page.bringToFront();
    await this.page.focus('[name=secret]');
    await this.page.keyboard.sendCharacter(text);
    await this.page.keyboard.press('Enter');
    await waitUntil(() => this.page.$eval('input[name=secret]', (field) => field.value === ''));
  }

  /** Returns the visible text and the accessible names of the visible images. */
  getText(): Promise<string> {
    return this.page.evaluate(() => {
      const images = [...document.querySelectorAll('[role=img]')].filter((image) => image.checkVisibility());
      return [document.body.innerText, ...images.map((image) => image.ariaLabel)].join('\n');
    });
  }

  /** Waits until one of `texts` is on the screen. */
  async expectText(...texts: (string | RegExp)[]): Promise<void> {
    const deadline = Date.now() + WAIT_TIMEOUT_MS;
    for (;;) {
      const pageText = await this.getText();
      // The library's own messages must never reach the screen.
      expect(pageText).not.toMatch(/ATT|timed out|\d ms|c0ffee\w+ failed/);
      if (texts.some((text) => (typeof text === 'string' ? pageText.includes(text) : text.test(pageText)))) return;
      if (Date.now() > deadline)
        throw new Error(`Expected "${texts.join('" or "')}", but the page shows:\n${pageText}`);
      await new Promise((resolve) => setTimeout(resolve, 25));
    }
  }

  /** Waits until `text` is not on the screen. */
  async expectNoText(text: string | RegExp): Promise<void> {
    await waitUntil(async () => !(await this.getText()).match(text)).catch(async () => {
      throw new Error(`The page still shows "${text}":\n${await this.getText()}`);
    });
  }

  /** Advances the page's fake clock by `durationMs`. Between steps, promises settle and React renders. */
  async advanceTime(durationMs: number, stepMs = 500): Promise<void> {
    await this.page.evaluate(`(async () => {
      const { port1, port2 } = new MessageChannel();
      for (let remainingMs = ${durationMs}; remainingMs > 0; remainingMs -= ${stepMs}) {
        clock.jump(Math.min(remainingMs, ${stepMs}));
        await new Promise((resolve) => { port1.onmessage = resolve; port2.postMessage(0); });
      }
    })()`);
  }

  /** Runs `script` in the page, with the simulated devices `door`, `workshop`, `board` and `light` in scope. */
  runInSimulation<T>(script: string): Promise<T> {
    return this.page.evaluate(`{
      const { locks: [door, workshop], board, light } = simulation;
      ${script};
    }`) as Promise<T>;
  }

  async isDisabled(name: string, role = 'button'): Promise<boolean> {
    const control = await this.page.waitForSelector(`::-p-aria([name="${name}"][role="${role}"])`);
    return control!.evaluate((element) => element.matches(':disabled'));
  }

  /** Adds `offsetMs` to the page's `Date.now`, without running timers. */
  async shiftWallClock(offsetMs: number): Promise<void> {
    await this.page.evaluate(`{ const now = Date.now; Date.now = () => now() + ${offsetMs}; }`);
  }

  /** Evaluates `request`, an expression that makes an IndexedDB request on `store`, and returns its result. */
  queryDatabase<T>(request: string): Promise<T> {
    return this.page.evaluate(`new Promise((resolve) => {
      indexedDB.open('blueproxy-companion').onsuccess = ({ target: { result } }) => {
        const store = result.transaction('settings', 'readwrite').objectStore('settings');
        const request = ${request};
        result.close();
        store.transaction.oncomplete = () => resolve(JSON.stringify(request.result, (_, value) =>
          value instanceof CryptoKey ? { extractable: value.extractable } : value));
      };
    }).then((text) => text && JSON.parse(text))`) as Promise<T>;
  }

  readSettings(): Promise<any> {
    return this.queryDatabase(`store.get('settings')`);
  }

  /** Waits for pending writes of the settings, and then reloads the page. */
  async reload(): Promise<void> {
    await this.readSettings();
    await this.page.reload();
  }

  async chooseSimulatedLock(name = 'Front door'): Promise<void> {
    await this.pickDevice(name);
    await this.expectText(`Connected to ${name}`);
  }

  async chooseSimulatedBoard(): Promise<void> {
    await this.press('Board', 'link');
    await this.press('Start scan');
    await this.pickDevice('Nano 33');
    await this.expectText('Connected to Nano 33');
  }

  /** Clicks a device in the list of scan results. */
  async pickDevice(name: string): Promise<void> {
    await this.page.bringToFront();
    const entry = await this.page.waitForSelector(`button ::-p-text(${name})`);
    await entry!.evaluate((element) => element.scrollIntoView({ block: 'center' }));
    await entry!.click();
  }
}

interface AppOptions extends Pick<ChromiumOptions, 'persistsPermissions'> {
  viewport?: Viewport;
  /** Installs the fake clock that `advanceTime` needs. */
  hasFakeClock?: boolean;
}

/** Registers hooks that give a suite one browser, and each test the app with empty storage. */
export function setUpApp({ persistsPermissions, viewport = DESKTOP, hasFakeClock }: AppOptions = {}): AppDriver {
  const app = new AppDriver();
  const pages: Page[] = [];
  let clock: string | undefined;
  let pageErrors: unknown[];
  jest.setTimeout(90_000);

  async function createPage(): Promise<Page> {
    const page = await app.harness.browser.newPage();
    pages.push(page);
    page.on('pageerror', (error) => pageErrors.push(error));
    page.on('console', (message) => message.type() === 'error' && pageErrors.push(message.text()));
    await page.setViewport(viewport);
    await page.emulateMediaFeatures([{ name: 'prefers-reduced-motion', value: 'reduce' }]);
    if (clock) await page.evaluateOnNewDocument(clock);
    return page;
  }

  app.openTab = async () => {
    const tab = Object.assign(new AppDriver(), { harness: app.harness, page: await createPage() });
    await tab.page.goto(app.harness.origin);
    await tab.expectText('Lock settings');
    return tab;
  };

  beforeAll(async () => {
    clock = hasFakeClock ? buildClock() : undefined;
    appBuild ??= buildApp();
    app.harness = await startChromium({ files: await appBuild, persistsPermissions });
  }, 180_000);

  beforeEach(async () => {
    pageErrors = [];
    const page = await createPage();
    app.page = page;
    const session = await page.createCDPSession();
    await session.send('Storage.clearDataForOrigin', { origin: app.harness.origin, storageTypes: 'all' });
    await page.goto(app.harness.origin);
    await app.expectText('Please select a lock in settings');
  });

  afterEach(async () => {
    await app.harness.bluez.reset();
    for (const page of pages.splice(0)) await page.close();
    expect(pageErrors).toEqual([]);
  });

  afterAll(() => app.harness?.close());
  return app;
}
