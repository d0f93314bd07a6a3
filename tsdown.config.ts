// Builds the one installable package from the workspaces. Dependencies are inlined, because Jest cannot `require` an
// ESM-only package; only the optional peers stay external.
import { resolve } from 'node:path';
import { type Rolldown, type UserConfig, defineConfig } from 'tsdown';
import manifest from './package.json' with { type: 'json' };
import { ENTRY_POINTS, getEntryName } from './scripts/entry-points.ts';
import { collectLicenses } from './scripts/third-party-licenses.ts';

const CORE_ENTRY_NAMES = ['index', 'transport'];
const NODE_ENTRY_NAMES = ['node', 'noble', 'bluez', 'esphome'];
const CODECS_OBJECT = resolve(import.meta.dirname, 'packages/core/src/codecs/codecs.ts');
const CODEC_MEMBERS = 'packages/core/src/codecs/members.ts';

/** Lets the declarations compile in a project whose `lib` lacks `Symbol.asyncDispose`. */
const DECLARATION_BANNER = '/// <reference lib="esnext.disposable" />\n/// <reference lib="es2022" />';

/**
 * Replaces the `codecs` object with the namespace of `codecs.js` in the ESM build, so that an application's bundler can
 * drop the codecs that it does not use.
 */
const codecsAsNamespace: Rolldown.Plugin = {
  name: 'codecs-as-namespace',
  resolveId: (id) => (id === 'virtual:codecs' ? { id: './codecs.js', external: true } : undefined),
  load: (id) => (id === CODECS_OBJECT ? "export * as codecs from 'virtual:codecs';" : undefined),
};

function selectEntries(isSelected: (name: string) => boolean): Record<string, string> {
  return Object.fromEntries(Object.entries(ENTRY_POINTS).filter(([name]) => isSelected(name)));
}

/** @param chunkName - Prefix of the files that several entry points of this group share. */
function createConfig(format: 'esm' | 'cjs', chunkName: string, overrides: UserConfig): UserConfig {
  const extension = format === 'esm' ? 'js' : 'cjs';
  return {
    format,
    platform: 'neutral',
    target: 'es2022',
    tsconfig: 'tsconfig.build.json',
    fixedExtension: false,
    dts: true,
    logLevel: 'warn',
    failOnWarn: true,
    checks: { legacyCjs: false, bundlerTimings: false },
    banner: { dts: DECLARATION_BANNER },
    deps: { neverBundle: [/^blueproxy(\/|$)/, ...Object.keys(manifest.peerDependencies)], onlyBundle: false },
    hooks: { 'build:done': collectLicenses },
    // tsdown would resolve every CommonJS build for Node, and inline variants of dependencies that Metro cannot bundle.
    inputOptions: { platform: overrides.platform ?? 'neutral' },
    outputOptions: {
      // Entry points import each other's files, so that all of one format share one copy of the core.
      paths: (id) => (/^blueproxy(\/|$)/.test(id) ? `./${getEntryName(id)}.${extension}` : id),
      chunkFileNames: `${chunkName}-[name].${extension}`,
      // Jest cannot run import() without a flag.
      dynamicImportInCjs: false,
      comments: { jsdoc: false },
    },
    ...overrides,
  };
}

const coreEntries = selectEntries((name) => CORE_ENTRY_NAMES.includes(name));
const nodeEntries = selectEntries((name) => NODE_ENTRY_NAMES.includes(name));
const portableEntries = selectEntries((name) => !(name in coreEntries) && !(name in nodeEntries));

export default defineConfig([
  createConfig('esm', 'core', { entry: { ...coreEntries, codecs: CODEC_MEMBERS }, plugins: [codecsAsNamespace] }),
  createConfig('cjs', 'core', { entry: coreEntries }),
  ...(['esm', 'cjs'] as const).flatMap((format) => [
    createConfig(format, 'portable', { entry: portableEntries }),
    createConfig(format, 'node', { entry: nodeEntries, platform: 'node' }),
  ]),
  createConfig('esm', 'cli', { entry: { cli: 'packages/cli/src/main.ts' }, platform: 'node', dts: false }),
]);
