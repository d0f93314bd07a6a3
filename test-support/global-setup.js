import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';

/** Creates one temporary directory for all Jest workers, outside the checkout. It is removed when the test run ends. */
export default function createTestDirectory() {
  const directory = mkdtempSync(join(tmpdir(), 'blueproxy-test-'));
  process.env.BLUEPROXY_TEST_DIRECTORY = directory;
  // Tests start many Node processes, which then compile each module only once.
  process.env.NODE_COMPILE_CACHE = join(directory, 'compile-cache');
  process.once('exit', () => rmSync(directory, { recursive: true, force: true }));
}
