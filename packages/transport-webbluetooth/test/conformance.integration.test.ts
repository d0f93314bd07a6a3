import { conformanceAdvertisement, conformanceCases, conformanceServer } from 'blueproxy/conformance';
import { chooseDevice, describeInChromium } from '../../../test-support/chromium/chromium.ts';
import { setUpLibraryPage } from './harness/library-page.ts';

const capabilities = {
  scan: false,
  choose: true,
  known: true,
  mtu: false,
  rssi: false,
  attCodes: false,
  repeatedCharacteristics: true,
  repeatedServices: false,
  servicesChanged: false,
  powerState: false,
  // bluetoothd handles ATT error 0x12 as it does Service Changed.
  tableChanges: ['between-links', 'service-changed'] as const,
};

describeInChromium('conformance, in Chromium', () => {
  const harness = setUpLibraryPage();

  test.each(conformanceCases(capabilities).map(({ name }, index) => [name, index]))(
    '%s',
    async (_, index) => {
      const { page, bluez } = harness;
      const device = await bluez.addDevice(conformanceServer(), conformanceAdvertisement);
      await page.exposeFunction('dropLink', () => device.dropLink());
      await page.exposeFunction('changeTable', (layout) => bluez.replaceServer(device, conformanceServer({ layout })));
      // Simulates the user, who clicks whenever a case opens the chooser, and selects the device.
      await page.exposeFunction('clickAndPick', () => chooseDevice(page, '', () => page.evaluate('openChooser()')));
      const outcome = await page.evaluate(`{
        const transport = createTransport();
        const choose = transport.choose.bind(transport);
        transport.choose = (...request) => new Promise((resolve, reject) => {
          window.openChooser = () => choose(...request).then(resolve, reject);
          clickAndPick().catch(reject);
        });
        conformanceCases(${JSON.stringify(capabilities)})[${index}].run({ transport, dropLink, changeTable }).then(() => 'passed', String);
      }`);
      expect(outcome).toBe('passed');
    },
    90_000,
  );
});
