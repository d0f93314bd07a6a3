// Bundles the packed package with Metro, like a release build, and runs it on Hermes.
import { rmSync } from 'node:fs';
import { bundleScripts, runOnHermes, createScriptProject } from '../../test-support/hermes/hermes.ts';

jest.setTimeout(600_000);

/** The minimum number of cases of each script, so that a script that runs none cannot pass. */
const MIN_CASE_COUNTS = {
  'open-lock': 1,
  smoke: 14,
  conformance: 25,
  entries: 4,
  'react-native-ble-plx': 55,
  'react-native-ble-manager': 55,
};

let projectDirectory;
beforeAll(() => {
  projectDirectory = createScriptProject();
});
afterAll(() => rmSync(projectDirectory, { recursive: true, force: true }));

describe.each(['android', 'ios'])('on Hermes, bundled for %s', (platform) => {
  beforeAll(() => bundleScripts(projectDirectory, platform));

  test.each(Object.entries(MIN_CASE_COUNTS))('%s', (scriptName, minCaseCount) => {
    const lines = runOnHermes(projectDirectory, platform, scriptName);
    expect(lines.filter((line) => !line.startsWith('ok '))).toEqual(['finished']);
    expect(lines.length).toBeGreaterThan(minCaseCount);
  });
});
