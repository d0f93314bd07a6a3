// Usage: node bundle.cjs <entry file> <platform> <output file>
// Bundles like a release build, with React Native's default Metro configuration.
const { writeFileSync } = require('node:fs');
const { join } = require('node:path');
const { getDefaultConfig, mergeConfig } = require('@react-native/metro-config');
const { runBuild } = require('metro');
const { FileStore } = require('metro-cache');

const [entryPath, platform, outputPath] = process.argv.slice(2);
const projectDirectory = process.cwd();
const defaults = getDefaultConfig(projectDirectory);
const config = mergeConfig(defaults, {
  // The project's dependencies are installed in its parent directory.
  watchFolders: [projectDirectory, join(projectDirectory, '../node_modules')],
  cacheStores: [new FileStore({ root: join(projectDirectory, '../metro-cache') })],
  maxWorkers: 1,
  reporter: { update() {} },
  resetCache: false,
  resolver: { useWatchman: false },
  serializer: {
    getPolyfills: (options) => [join(__dirname, 'host.js'), ...defaults.serializer.getPolyfills(options)],
  },
});

runBuild(config, { entry: join(projectDirectory, entryPath), platform, dev: false, minify: false }).then(
  ({ code }) => writeFileSync(outputPath, code),
  (error) => {
    console.error(error.message);
    process.exit(1);
  },
);
