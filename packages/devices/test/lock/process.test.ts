import { spawnSync } from 'node:child_process';
import { join } from 'node:path';
import { pathToFileURL } from 'node:url';

const EXAMPLE = join(__dirname, '../../../../examples/open-lock.ts');
// Shorter than the 60 s timeout of `closed`, so that a timer which keeps the process alive fails the test.
const PROCESS_TIMEOUT_MS = 50_000;
jest.setTimeout(2 * PROCESS_TIMEOUT_MS);

function runNode(args: string[], env = {}) {
  const { status, stdout, stderr } = spawnSync(process.execPath, args, {
    // In the repository's root, 'blueproxy' would resolve to the build and not to the sources.
    cwd: __dirname,
    env: { ...process.env, LOCK_ID: undefined, LOCK_PASSWORD: undefined, ...env },
    encoding: 'utf8',
    timeout: PROCESS_TIMEOUT_MS,
  });
  return { status, stdout, stderr };
}

describe('examples/open-lock.ts', () => {
  test('opens a simulated lock, and exits', () => {
    expect(runNode([EXAMPLE])).toEqual({
      status: 0,
      stdout: expect.stringMatching(/^connected.*\nopened\ntemperature: 21 °C\nbattery: 87 %\nclosed\n$/),
      stderr: '',
    });
  });

  test('given an id and a password, opens that lock through NobleTransport', () => {
    const hooksUrl = pathToFileURL(join(__dirname, 'harness/register-fake-noble.ts')).href;
    const args = ['--import', hooksUrl, EXAMPLE];
    expect(runNode(args, { LOCK_ID: 'front-door', LOCK_PASSWORD: 'hunter2' })).toEqual({
      status: 0,
      stdout: 'connected to front-door\nopened\nclosed\n',
      stderr: '',
    });
    expect(runNode(args, { LOCK_ID: 'front-door', LOCK_PASSWORD: 'hunter3' })).toMatchObject({
      status: 1,
      stderr: expect.stringContaining('The lock rejected the password'),
    });
  });

  test.each([{ LOCK_ID: 'front-door' }, { LOCK_PASSWORD: 'hunter2' }])('fails if only %j is set', (env) => {
    const { status, stdout, stderr } = runNode([EXAMPLE], env);
    expect([status, stdout]).toEqual([1, '']);
    expect(stderr).toContain('Set both LOCK_ID and LOCK_PASSWORD');
    expect(stderr).not.toContain('hunter2');
  });
});

describe('a script that opens a lock for ten minutes and ignores `closed`', () => {
  test.each([
    ['exits', ''],
    ['has no unhandled rejection on link loss', 'mock.dropLink();'],
  ])('%s', (_, finalStatement) => {
    const script = `
      import { CentralManagerProxy } from 'blueproxy';
      import { LockProxy, LockServer } from 'blueproxy/devices';
      import { MockTransport } from 'blueproxy/mocks';
      const transport = new MockTransport();
      const mock = transport.add(new LockServer({ password: 'a', openFor: 600_000 }));
      const { closed } = await new LockProxy(new CentralManagerProxy(transport).peripheral(mock.id), { password: 'a' }).open();
      console.log(closed instanceof Promise);
      ${finalStatement}`;
    expect(runNode(['--input-type=module', '--eval', script])).toEqual({ status: 0, stdout: 'true\n', stderr: '' });
  });
});
