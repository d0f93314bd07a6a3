import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { tmpdir } from 'node:os';
import { extname, join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { type Browser, type Page, launch } from 'puppeteer-core';
import { describeWithPrograms, findProgram } from '../programs.ts';
import { FakeBluez } from './fake-bluez.ts';
import { startPrivateBus } from './private-bus.ts';

const WAIT_TIMEOUT_MS = 20_000;
const CONTENT_TYPES: Record<string, string> = { '.js': 'text/javascript', '.css': 'text/css', '.svg': 'image/svg+xml' };

/** Real headless Chromium, whose Bluetooth is a fake BlueZ on a private bus. */
export interface ChromiumHarness {
  readonly browser: Browser;
  readonly bluez: FakeBluez;
  /** The origin of the HTTP server for `ChromiumOptions.files`. */
  readonly origin: string;
  close(): Promise<void>;
}

export interface ChromiumOptions {
  /** The contents to serve, by URL path. */
  files: Record<string, string | Uint8Array>;
  /** Enables permissions that persist across page loads, and with them `getDevices` and `watchAdvertisements`. */
  persistsPermissions?: boolean;
}

/** Declares a suite that needs Chromium and dbus-daemon. $CHROMIUM selects a browser other than the one on PATH. */
export function describeInChromium(name: string, body: () => void): void {
  describeWithPrograms({ 'dbus-daemon': 'dbus', ...(!process.env.CHROMIUM && { chromium: 'chromium' }) }, name, body);
}

/** Starts a private bus, a fake BlueZ, an HTTP server on the loopback interface, and the browser. */
export async function startChromium({ files, persistsPermissions }: ChromiumOptions): Promise<ChromiumHarness> {
  const directory = mkdtempSync(join(tmpdir(), 'blueproxy-'));
  const cleanUps: (() => unknown)[] = [() => rmSync(directory, { recursive: true, force: true, maxRetries: 5 })];
  const close = async (): Promise<void> => {
    for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
  };
  try {
    const bus = await startPrivateBus(directory);
    cleanUps.push(() => bus.close());
    const bluez = await FakeBluez.start(bus.address);
    cleanUps.push(() => bluez.close());

    const server = createServer(({ url = '/' }, response) => {
      const file = files[url];
      response.writeHead(file === undefined ? 404 : 200, {
        'content-type': CONTENT_TYPES[extname(url)] ?? 'text/html',
      });
      response.end(file);
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    cleanUps.push(() => server.close().closeAllConnections());

    const browser = await launch({
      executablePath: process.env.CHROMIUM || findProgram('chromium'),
      pipe: true,
      timeout: 90_000,
      userDataDir: join(directory, 'profile'),
      env: { ...process.env, DBUS_SYSTEM_BUS_ADDRESS: bus.address, DBUS_SESSION_BUS_ADDRESS: 'disabled:' },
      args: [
        `--enable-features=WebBluetooth${persistsPermissions ? ',WebBluetoothNewPermissionsBackend' : ''}`,
        // The browser can reach only the server above.
        '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
        '--no-proxy-server',
        '--disable-component-update',
        '--disable-gpu',
        '--disable-quic',
        ...(process.getuid?.() === 0 ? ['--no-sandbox'] : []),
      ],
    });
    cleanUps.push(() => browser.close());
    return { browser, bluez, origin: `http://127.0.0.1:${(server.address() as AddressInfo).port}`, close };
  } catch (error) {
    await close();
    throw error;
  }
}

/** Runs `action`, which must open the chooser, and selects the device whose name starts with `name`. */
export async function chooseDevice<T>(page: Page, name: string, action: () => Promise<T>): Promise<T> {
  const selectDevice = async (): Promise<void> => {
    const prompt = await page.waitForDevicePrompt();
    await prompt.select(await prompt.waitForDevice((device) => device.name.startsWith(name)));
  };
  return (await Promise.all([selectDevice(), action()]))[1];
}

/** Polls `condition` until it is truthy. Rejects after `WAIT_TIMEOUT_MS`. */
export async function waitUntil(condition: () => unknown): Promise<void> {
  const deadline = Date.now() + WAIT_TIMEOUT_MS;
  while (!(await condition())) {
    if (Date.now() > deadline) throw new Error(`Still false after ${WAIT_TIMEOUT_MS} ms: ${condition}`);
    await sleep(10);
  }
}
