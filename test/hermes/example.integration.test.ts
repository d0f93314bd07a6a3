// Tests examples/phone and the code blocks of docs/phones.md against the packed package and the real libraries.
import { readFileSync, readdirSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { createPhoneProject, runNodeInProject } from '../../test-support/hermes/project.ts';
import { REPOSITORY_ROOT } from '../../test-support/installed-package.ts';
import { findCodeBlocks, readRepositoryFile, writeFiles } from '../project.ts';

jest.setTimeout(600_000);

const EXPO_ENV = { CI: '1', EXPO_OFFLINE: '1', EXPO_NO_TELEMETRY: '1' };
const runExpo = (...args) => runNodeInProject(projectDirectory, ['../node_modules/expo/bin/cli', ...args], EXPO_ENV);

let projectDirectory;
beforeAll(() => {
  projectDirectory = createPhoneProject({
    'examples/phone': '.',
    'test/hermes/example': 'test/specs',
    'test-support/hermes/fakes': 'test/fakes',
  });
  // Expo searches a project's parent directory for dependencies only if the project is a workspace.
  writeFiles(projectDirectory, {
    'metro.config.js': `const config = require('expo/metro-config').getDefaultConfig(__dirname);
      config.watchFolders = [__dirname, require('node:path').join(__dirname, '../node_modules')];
      module.exports = config;`,
  });
});
afterAll(() => rmSync(projectDirectory, { recursive: true, force: true }));

test('the example depends on the versions that are tested', () => {
  const { blueproxy, ...exampleDependencies } = JSON.parse(
    readRepositoryFile('examples/phone/package.json'),
  ).dependencies;
  expect(JSON.parse(readRepositoryFile('test-support/hermes/app/package.json')).dependencies).toMatchObject(
    exampleDependencies,
  );
  expect(blueproxy).toBe(`file:../../blueproxy-${JSON.parse(readRepositoryFile('package.json')).version}.tgz`);
});

test("the example and the documentation's code type-check against the libraries' real types", () => {
  // The documentation test skips these blocks, because it does not install the libraries.
  const blocks = findCodeBlocks(readRepositoryFile('docs/phones.md'), 'typescript');
  const allCode = blocks.map(({ code }) => code).join();
  for (const name of ['BlePlx', 'BleManager', 'Capacitor']) expect(allCode).toContain(`new ${name}Transport(`);
  writeFiles(projectDirectory, {
    ...Object.fromEntries(blocks.map(({ code }, index) => [`docs/block-${index + 1}.ts`, `${code}\nexport {};\n`])),
    'tsconfig.check.json': '{ "extends": "./tsconfig.json", "include": ["index.ts", "src", "docs"] }',
  });
  expect(
    runNodeInProject(projectDirectory, [
      join(REPOSITORY_ROOT, 'node_modules/typescript/bin/tsc'),
      '-p',
      'tsconfig.check.json',
    ]),
  ).toBe('');
});

test("the library's config plug-in adds the permissions to the app", () => {
  const { ios, android } = JSON.parse(runExpo('config', '--type', 'introspect', '--json'))._internal.modResults;
  expect(ios.infoPlist.NSBluetoothAlwaysUsageDescription).toMatch(/opens your lock/);
  expect(android.manifest.manifest['uses-permission'].map((element) => element.$)).toEqual(
    expect.arrayContaining([
      { 'android:name': 'android.permission.BLUETOOTH_CONNECT' },
      expect.objectContaining({ 'android:usesPermissionFlags': 'neverForLocation' }),
    ]),
  );
});

test("Expo's Metro bundles the example, and the current Hermes compiler accepts the bundle", () => {
  runExpo('export', '--platform', 'android', '--max-workers', '1');
  const bundleDirectory = join(projectDirectory, 'dist/_expo/static/js/android');
  const bytecodeFile = readdirSync(bundleDirectory).find((file) => file.endsWith('.hbc'));
  expect(readFileSync(join(bundleDirectory, bytecodeFile), 'latin1')).toContain('react-native-get-random-values');
});

test("the example scans and opens the lock under React Native's Jest preset", () => {
  const config = {
    preset: '@react-native/jest-preset',
    haste: { defaultPlatform: 'android' },
    // react-native-ble-plx is published uncompiled. blueproxy must load without a transform.
    transformIgnorePatterns: ['node_modules/(?!(react-native|@react-native|react-native-ble-plx)/)'],
    testTimeout: 240_000,
  };
  writeFiles(projectDirectory, {
    'babel.config.json': '{ "presets": ["module:@react-native/babel-preset"] }',
    'jest.config.json': JSON.stringify(config),
  });
  const { numPassedTests } = JSON.parse(
    runNodeInProject(projectDirectory, ['../node_modules/jest/bin/jest.js', '-i', '--json']),
  );
  expect(numPassedTests).toBe(2);
});
