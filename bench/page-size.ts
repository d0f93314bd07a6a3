// Measures the download size of a page that reads one characteristic, bundled from the package's build.
// Usage: node bench/page-size.ts [a project in which the package is installed]
import { execFileSync } from 'node:child_process';
import { cpSync, mkdtempDisposableSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { build as buildWithEsbuild } from 'esbuild';
import { type Rolldown, build as buildWithVite } from 'vite';

const TARGET_SIZE_BYTES = 28_000;
const REPOSITORY_ROOT = join(import.meta.dirname, '..');

const PAGE_SOURCE = `
  import { CentralManagerProxy, codecs, defineCharacteristic } from 'blueproxy';
  import { WebBluetoothTransport } from 'blueproxy/webbluetooth';

  const level = defineCharacteristic({ service: '180f', uuid: '2a19', properties: ['read'], codec: codecs.uint8 });
  const central = new CentralManagerProxy(new WebBluetoothTransport({ profiles: [{ level }] }));
  document.body.onclick = async () => {
    const peripheral = await central.find({ services: ['180f'] });
    document.body.textContent = await peripheral.characteristic(level).read();
  };`;

const BUNDLERS: Record<string, (root: string, input: string) => Promise<string>> = {
  async Vite(root, input) {
    const build = { write: false, modulePreload: false, rolldownOptions: { input } } as const;
    const result = await buildWithVite({ root, configFile: false, logLevel: 'error', build });
    return (result as Rolldown.RolldownOutput).output[0].code;
  },
  // For the browser platform esbuild adds no polyfill, and fails on an import of a Node module.
  async esbuild(_root, input) {
    const options = { platform: 'browser', format: 'esm', target: 'es2022', bundle: true, minify: true } as const;
    const result = await buildWithEsbuild({ entryPoints: [input], write: false, ...options });
    return result.outputFiles[0]!.text;
  },
};

const formatSize = (byteCount: number): string => `${(byteCount / 1000).toFixed(2)} kB`;

/** Builds the package into the node_modules of `projectDirectory`, and returns that project directory. */
function installBuild(projectDirectory: string): string {
  const packageDirectory = join(projectDirectory, 'node_modules/blueproxy');
  cpSync(join(REPOSITORY_ROOT, 'package.json'), join(packageDirectory, 'package.json'));
  const tsdownArguments = ['node_modules/tsdown/dist/run.mjs', '--out-dir', join(packageDirectory, 'dist')];
  execFileSync(process.execPath, tsdownArguments, { cwd: REPOSITORY_ROOT });
  return projectDirectory;
}

using temporaryDirectory = mkdtempDisposableSync(join(tmpdir(), 'blueproxy-page-'));
const projectDirectory = process.argv[2] ?? installBuild(temporaryDirectory.path);
const pageFile = join(projectDirectory, 'page.js');
writeFileSync(pageFile, PAGE_SOURCE);
for (const [name, bundlePage] of Object.entries(BUNDLERS)) {
  const size = gzipSync(await bundlePage(projectDirectory, pageFile), { level: 9 }).length;
  const result = `at most ${formatSize(TARGET_SIZE_BYTES)}: ${size <= TARGET_SIZE_BYTES ? 'met' : 'missed'}`;
  console.log(`a page that reads one characteristic, by ${name}: ${formatSize(size)} minified and gzipped (${result})`);
}
