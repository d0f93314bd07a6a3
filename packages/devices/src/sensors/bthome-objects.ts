// The objects of BTHome version 2 (bthome.io/format).
import { type Codec, codecs, toHex } from 'blueproxy';
import { createCodecError } from '../codec-helpers.ts';
import type { BthomeReading } from './bthome-reading.ts';

const BUTTON_EVENTS = {
  0x01: 'press',
  0x02: 'doublePress',
  0x03: 'triplePress',
  0x04: 'longPress',
  0x05: 'longDoublePress',
  0x06: 'longTriplePress',
  0x80: 'holdPress',
  0x81: 'holdRelease',
  // Sent by Shelly BLU firmware before 1.0.20.
  0xfe: 'holdPress',
};
const DIMMER_EVENTS = { 0x01: 'rotateLeft', 0x02: 'rotateRight' };
const COMMANDS = ['off', 'on', 'toggle', 'stepUp', 'stepDown'];

function throwEncodeUnsupported(): never {
  throw createCodecError('encode', 'encoding BTHome is not supported');
}

/** Returns the codecs by object id. Each one decodes to the properties that its object adds to a reading. */
export function createObjectCodecs(): Record<number, Codec<any> | undefined> {
  const { boolean, bytes, fixedBytes, map, prefixed, scaled, struct, utf8 } = codecs;
  const { int8, int16, int32, uint8, uint16, uint24, uint32 } = codecs;
  const decodeOnly = <Raw, T>(codec: Codec<Raw>, decode: (raw: Raw) => T): Codec<T> =>
    map(codec, { decode, encode: throwEncodeUnsupported });
  const field = (name: keyof BthomeReading, codec: Codec<any>): Codec<any> => struct({ [name]: codec });
  const event = (names: Record<number, string>): Codec<string | null> =>
    decodeOnly(uint8, (code) => names[code] ?? null);
  const version = (size: number): Codec<string> => decodeOnly(fixedBytes(size), (parts) => parts.reverse().join('.'));
  const hex = decodeOnly(bytes, toHex);
  // The low five bits are the number of argument bytes, which follow the one-byte opcode.
  const commandLength = decodeOnly(uint8, (byte) => (byte & 0x1f) + 1);
  const command = decodeOnly(prefixed(commandLength, bytes), ([code, steps = null]) => ({
    command: COMMANDS[code!] ?? null,
    commandSteps: steps,
  }));
  return {
    0x00: field('packetId', uint8),
    0x01: field('batteryPercent', uint8),
    0x02: field('temperatureCelsius', scaled(int16, 0.01)),
    0x03: field('humidityPercent', scaled(uint16, 0.01)),
    0x04: field('pressureHectopascals', scaled(uint24, 0.01)),
    0x05: field('illuminanceLux', scaled(uint24, 0.01)),
    0x06: field('massKg', scaled(uint16, 0.01)),
    0x07: field('massPounds', scaled(uint16, 0.01)),
    0x08: field('dewPointCelsius', scaled(int16, 0.01)),
    0x09: field('count', uint8),
    0x0a: field('energyKilowattHours', scaled(uint24, 0.001)),
    0x0b: field('powerWatts', scaled(uint24, 0.01)),
    0x0c: field('voltageVolts', scaled(uint16, 0.001)),
    0x0d: field('pm25MicrogramsPerCubicMetre', uint16),
    0x0e: field('pm10MicrogramsPerCubicMetre', uint16),
    0x0f: field('generic', boolean),
    0x10: field('power', boolean),
    0x11: field('opening', boolean),
    0x12: field('co2Ppm', uint16),
    0x13: field('tvocMicrogramsPerCubicMetre', uint16),
    0x14: field('moisturePercent', scaled(uint16, 0.01)),
    0x15: field('batteryLow', boolean),
    0x16: field('batteryCharging', boolean),
    0x17: field('carbonMonoxide', boolean),
    0x18: field('cold', boolean),
    0x19: field('connected', boolean),
    0x1a: field('door', boolean),
    0x1b: field('garageDoor', boolean),
    0x1c: field('gas', boolean),
    0x1d: field('heat', boolean),
    0x1e: field('light', boolean),
    0x1f: field('unlocked', boolean),
    0x20: field('wet', boolean),
    0x21: field('motion', boolean),
    0x22: field('moving', boolean),
    0x23: field('occupancy', boolean),
    0x24: field('plug', boolean),
    0x25: field('presence', boolean),
    0x26: field('problem', boolean),
    0x27: field('running', boolean),
    0x28: field('safe', boolean),
    0x29: field('smoke', boolean),
    0x2a: field('sound', boolean),
    0x2b: field('tamper', boolean),
    0x2c: field('vibration', boolean),
    0x2d: field('window', boolean),
    0x2e: field('humidityPercent', uint8),
    0x2f: field('moisturePercent', uint8),
    0x3a: field('button', event(BUTTON_EVENTS)),
    0x3b: command,
    0x3c: struct({ dimmer: event(DIMMER_EVENTS), dimmerSteps: uint8 }),
    0x3d: field('count', uint16),
    0x3e: field('count', uint32),
    0x3f: field('rotationDegrees', scaled(int16, 0.1)),
    0x40: field('distanceMillimetres', uint16),
    0x41: field('distanceMetres', scaled(uint16, 0.1)),
    0x42: field('durationSeconds', scaled(uint24, 0.001)),
    0x43: field('currentAmperes', scaled(uint16, 0.001)),
    0x44: field('speedMetresPerSecond', scaled(uint16, 0.01)),
    0x45: field('temperatureCelsius', scaled(int16, 0.1)),
    0x46: field('uvIndex', scaled(uint8, 0.1)),
    0x47: field('volumeLitres', scaled(uint16, 0.1)),
    0x48: field('volumeMillilitres', uint16),
    0x49: field('flowCubicMetresPerHour', scaled(uint16, 0.001)),
    0x4a: field('voltageVolts', scaled(uint16, 0.1)),
    0x4b: field('gasCubicMetres', scaled(uint24, 0.001)),
    0x4c: field('gasCubicMetres', scaled(uint32, 0.001)),
    0x4d: field('energyKilowattHours', scaled(uint32, 0.001)),
    0x4e: field('volumeLitres', scaled(uint32, 0.001)),
    0x4f: field('waterLitres', scaled(uint32, 0.001)),
    0x50: field('unixTimeSeconds', uint32),
    0x51: field('accelerationMetresPerSecondSquared', scaled(uint16, 0.001)),
    0x52: field('gyroscopeDegreesPerSecond', scaled(uint16, 0.001)),
    0x53: field('text', prefixed(uint8, utf8)),
    0x54: field('rawHex', prefixed(uint8, hex)),
    0x55: field('storedVolumeLitres', scaled(uint32, 0.001)),
    0x56: field('conductivityMicrosiemensPerCentimetre', uint16),
    0x57: field('temperatureCelsius', int8),
    0x58: field('temperatureCelsius', scaled(int8, 0.35)),
    0x59: field('count', int8),
    0x5a: field('count', int16),
    0x5b: field('count', int32),
    0x5c: field('powerWatts', scaled(int32, 0.01)),
    0x5d: field('currentAmperes', scaled(int16, 0.001)),
    0x5e: field('directionDegrees', scaled(uint16, 0.01)),
    0x5f: field('precipitationMillimetres', scaled(uint16, 0.1)),
    0x60: field('channel', uint8),
    0x61: field('rotationalSpeedRpm', uint16),
    0x62: field('speedMetresPerSecond', scaled(int32, 0.000001)),
    0x63: field('accelerationMetresPerSecondSquared', scaled(int32, 0.000001)),
    0x64: field('lightLevel', uint8),
    0x65: field('settingsRevision', uint8),
    0x66: field('frequencyHertz', scaled(uint16, 0.01)),
    0x67: field('progressPercent', uint8),
    0xf0: field('deviceTypeId', uint16),
    0xf1: field('firmwareVersion', version(4)),
    0xf2: field('firmwareVersion', version(3)),
  };
}
