// Runs the named benchmarks, or all of them, each in its own process.
// Options are passed to Node: npm run bench -- noble --cpu-prof
import { spawnSync } from 'node:child_process';
import { join } from 'node:path';

const SCRIPTS: Record<string, string> = {
  noble: 'noble/main.ts',
  core: 'core.ts',
  dfu: 'dfu.ts',
  captures: 'captures.ts',
  pool: 'pool.ts',
  page: 'page-size.ts',
};

const nodeOptions = process.argv.slice(2).filter((argument) => argument.startsWith('-'));
const names = process.argv.slice(2).filter((argument) => !argument.startsWith('-'));
for (const name of names.length > 0 ? names : Object.keys(SCRIPTS)) {
  const script = SCRIPTS[name];
  if (!script) throw new Error(`Unknown benchmark "${name}"; expected one of ${Object.keys(SCRIPTS).join(', ')}`);
  const nodeArguments = ['--expose-gc', ...nodeOptions, join(import.meta.dirname, script)];
  if (spawnSync(process.execPath, nodeArguments, { stdio: 'inherit' }).status !== 0) process.exitCode = 1;
}
