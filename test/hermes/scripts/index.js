// The bundle's entry point. Each script exports its cases by name, and only the selected script is loaded.
require('react-native/Libraries/Core/InitializeCore');
require('../../../test-support/hermes/app/polyfills.js');

const scriptLoaders = {
  'open-lock': () => require('./open-lock.js').cases,
  smoke: () => require('./smoke.js').cases,
  conformance: () => require('./conformance.js').cases,
  entries: () => require('./entries.js').cases,
  'react-native-ble-plx': () => require('./libraries.js').getPlxCases(),
  'react-native-ble-manager': () => require('./libraries.js').getManagerCases(),
};

function withOneHourTimeout(promise) {
  return new Promise((resolve, reject) => {
    const timer = setTimeout(
      () => reject(new Error('The case did not settle within one hour of virtual time')),
      3_600_000,
    );
    promise.then(resolve, reject).then(() => clearTimeout(timer));
  });
}

globalThis.runScript(async () => {
  for (const [name, run] of Object.entries(scriptLoaders[globalThis.scriptName]())) {
    try {
      await withOneHourTimeout(Promise.resolve().then(run));
      console.log(`ok ${name}`);
    } catch (error) {
      console.log(`FAIL ${name}: ${error}`);
    }
  }
});
