import { execFile } from 'node:child_process';
import { copyFileSync, mkdirSync, mkdtempSync, rmSync, symlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { basename, dirname, join } from 'node:path';
import { promisify } from 'node:util';
import { FORKS } from './harness/index.ts';
import { bundleSource, bundlePreload } from './harness/bundle.ts';

let directory: string;
let preload: string;
let script: string;
let example: string;

beforeAll(() => {
  directory = mkdtempSync(join(tmpdir(), 'blueproxy-noble-'));
  preload = bundlePreload(join(__dirname, 'child/fixture.ts'), directory);
  script = bundleSource("import '../child/script'", join(directory, 'script.cjs'));
  example = bundleSource("import '../../../../examples/open-lock'", join(directory, 'open-lock.mjs'));
});
afterAll(() => rmSync(directory, { recursive: true }));

/** Creates a project with a copy of `file`, and returns the copy's path. A `broken` package lacks its native addon. */
function createProject(file: string, installed: string[], broken: string[] = []) {
  const project = mkdtempSync(join(directory, 'project-'));
  const preparePackagePath = (name: string) => {
    mkdirSync(join(project, 'node_modules', dirname(name)), { recursive: true });
    return join(project, 'node_modules', name);
  };
  for (const name of installed) symlinkSync(dirname(require.resolve(name)), preparePackagePath(name));
  for (const name of broken) {
    mkdirSync(preparePackagePath(name));
    for (const entry of ['index.js', 'with-custom-binding.js']) {
      writeFileSync(join(preparePackagePath(name), entry), "require('./build/Release/addon.node');");
    }
  }
  copyFileSync(file, join(project, basename(file)));
  return join(project, basename(file));
}

/** Rejects unless the process exits by itself, with code 0. */
function runNode(args: string[], env: NodeJS.ProcessEnv) {
  return promisify(execFile)(process.execPath, args, { env, timeout: 25_000, killSignal: 'SIGKILL' });
}

/** Runs one scenario of child/script.ts on the virtual controller. The process must exit within 1 s of close(). */
async function runScenario(
  name: string,
  installed: string[],
  { broken = [] as string[], fault = '', flag = '--require' } = {},
) {
  const { stdout } = await runNode([flag, preload, createProject(script, installed, broken), name], { FAULT: fault });
  const { exitDelayMs = 0, ...report } = JSON.parse(stdout.split('\n').at(-1)!);
  expect(exitDelayMs).toBeLessThan(1000);
  return report;
}

const BOTH_PACKAGES = FORKS.map((fork) => `@${fork}/noble`);
const matchError = (code: string, text: string) => ({ code, message: expect.stringContaining(text) });

describe.each(FORKS)('a script with only @%s/noble installed', (fork) => {
  const installed = [`@${fork}/noble`];

  test('scans, connects, subscribes, closes, and leaves no timer', async () => {
    expect(await runScenario('read', installed, { flag: '--import' })).toEqual({
      result: 87,
      timers: 0,
      loaded: [fork],
    });
  });

  test('the lock example opens a lock only with the correct password', async () => {
    const openLock = (LOCK_PASSWORD: string) =>
      runNode(['--import', preload, createProject(example, installed)], {
        LOCK_ID: 'C0:FF:EE:00:00:01',
        LOCK_PASSWORD,
      });
    expect((await openLock('sesame')).stdout.split('\n')).toEqual([
      'connected to C0:FF:EE:00:00:01',
      'opened',
      'temperature: 21 °C',
      'battery: 87 %',
      'closed',
      '',
    ]);
    const expectedFailure = {
      code: 1,
      stdout: expect.not.stringContaining('opened'),
      stderr: expect.stringContaining('wrong-secret'),
    };
    await expect(openLock('guess')).rejects.toMatchObject(expectedFailure);
  });

  test('can create a second central after closing the first', async () => {
    expect(await runScenario('twice', installed)).toMatchObject({ result: [87, 87], timers: 0 });
  });

  test('keeps its own SIGINT handler', async () => {
    expect(await runScenario('interrupted', installed)).toMatchObject({ result: 87 });
  });

  test.each(['no-adapter', 'no-bluetooth'])(
    'with the fault %s gets adapter-unavailable, and detects an adapter that is added later',
    async (fault) => {
      expect(await runScenario('read', installed, { fault })).toMatchObject({
        error: matchError('adapter-unavailable', 'bluetoothctl list'),
        timers: 0,
      });
      expect(await runScenario('pluggedInLater', installed, { fault })).toMatchObject({
        result: ['adapter-unavailable', 87],
      });
    },
  );

  test('without permission gets the setcap hint, and exits', async () => {
    expect(await runScenario('read', installed, { fault: 'no-permission' })).toMatchObject({
      error: matchError('permission-denied', 'setcap'),
      timers: 0,
    });
  });
});

describe('a script', () => {
  test('does not load noble on import, or when it creates a central', async () => {
    expect(await runScenario('import', BOTH_PACKAGES)).toEqual({ loaded: [] });
  });

  test('prefers @stoprocent/noble if both forks are installed', async () => {
    expect(await runScenario('read', BOTH_PACKAGES)).toMatchObject({ result: 87, loaded: ['stoprocent'] });
  });

  test('uses the other fork if one fails to load', async () => {
    const report = await runScenario('read', ['@abandonware/noble'], { broken: ['@stoprocent/noble'] });
    expect(report).toMatchObject({ result: 87, loaded: ['abandonware'] });
  });

  test('without noble gets the install command', async () => {
    expect((await runScenario('read', [])).error).toEqual(
      matchError('adapter-unavailable', 'npm install @stoprocent/noble@2.8'),
    );
  });

  test("gets the build instructions if noble's addon was never built", async () => {
    const report = await runScenario('read', [], { broken: ['@abandonware/noble'] });
    expect(report.error.message).toMatch(/@abandonware\/noble failed to load \(.*addon\.node.*npm rebuild/);
  });

  test('advertises through bleno, closes, and leaves no timer', async () => {
    expect(await runScenario('advertise', ['@stoprocent/bleno'])).toMatchObject({ result: true, timers: 0 });
  });

  test('without bleno gets the install command', async () => {
    expect((await runScenario('advertise', [])).error).toEqual(
      matchError('adapter-unavailable', 'npm install @stoprocent/bleno@0.13'),
    );
  });
});
