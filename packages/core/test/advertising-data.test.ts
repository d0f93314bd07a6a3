import { fromHex, toHex } from 'blueproxy';
import { checkAdvertisement, encodeAdvertisement, parseAdvertisement } from 'blueproxy/transport';
import * as fc from 'fast-check';

describe('parseAdvertisement', () => {
  test('concatenates data that continues in the scan response, and ignores a repetition', () => {
    const { manufacturerData, serviceData, name } = parseAdvertisement(
      fromHex('05ff00000102 04161a1807 0000'),
      fromHex('04ff000003 04161a1807 0309c3a9 09ff'),
    );
    expect([toHex(manufacturerData.get(0)), toHex(serviceData.get('181a')), name]).toEqual(['010203', '07', 'é']);
  });

  test('accepts any bytes', async () => {
    const field = fc.tuple(
      fc.nat(20),
      fc.constantFrom(2, 5, 7, 9, 10, 0x14, 0x16, 0x21, 0xff),
      fc.array(fc.nat(255), { maxLength: 20 }),
    );
    await fc.assert(
      fc.property(fc.array(field), (fields) =>
        expect(parseAdvertisement(Uint8Array.from(fields.flat(2))).services.every((uuid) => uuid.length === 36)).toBe(
          true,
        ),
      ),
      { seed: 1, numRuns: 3000 },
    );
  });
});

describe('encodeAdvertisement', () => {
  test.each([
    ['29 bytes', 'x'.repeat(29), [], 0x09, 'x'.repeat(29)],
    ['30 bytes', 'x'.repeat(30), ['180f'], 0x08, 'x'.repeat(29)],
    ['53 bytes', 'x'.repeat(53), ['180f'], 0x08, 'x'.repeat(29)],
    ['two-byte characters', 'ü'.repeat(20), [], 0x08, 'ü'.repeat(14)],
    ['39 bytes beside a 128-bit UUID', 'x'.repeat(39), ['7d0a0001-5c3e-4f0b-9a57-3c1f6f0e8b21'], 0x08, 'x'.repeat(29)],
  ])('sends a name of %s, shortened only if no packet can hold it', (_, name, services, fieldType, expectedName) => {
    const advertisement = checkAdvertisement({ name, services });
    const packets = encodeAdvertisement(advertisement);
    expect(packets[1][1]).toBe(fieldType);
    expect(Math.max(packets[0].length, packets[1].length)).toBeLessThanOrEqual(31);
    expect(parseAdvertisement(...packets)).toMatchObject({ name: expectedName, services: advertisement.services });
  });

  test.each([
    ['a name beyond the total capacity', { name: 'x'.repeat(58) }],
    ['manufacturer data that no packet can hold', { name: 'x', manufacturerData: new Map([[1, new Uint8Array(28)]]) }],
  ])('rejects %s', (_, options) => {
    expect(() => encodeAdvertisement(checkAdvertisement(options))).toThrow(
      expect.objectContaining({ code: 'too-long' }),
    );
  });
});
