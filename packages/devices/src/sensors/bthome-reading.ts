type OneOrMore<T> = T | T[];

/**
 * The objects of one BTHome packet. Only the properties that the packet contains are present. A property that occurs
 * more than once in the packet is an array, in packet order.
 */
export type BthomeReading = {
  /** Packet counter, modulo 256. Retransmissions of a packet have the same value. */
  packetId?: OneOrMore<number>;
  /** Battery level in percent. */
  batteryPercent?: OneOrMore<number>;
  /** Temperature in °C. */
  temperatureCelsius?: OneOrMore<number>;
  /** Relative humidity in percent. */
  humidityPercent?: OneOrMore<number>;
  /** Pressure in hectopascals. */
  pressureHectopascals?: OneOrMore<number>;
  /** Illuminance in lux. */
  illuminanceLux?: OneOrMore<number>;
  /** Mass in kilograms. */
  massKg?: OneOrMore<number>;
  /** Mass in pounds. */
  massPounds?: OneOrMore<number>;
  /** Dew point in °C. */
  dewPointCelsius?: OneOrMore<number>;
  /** A generic counter. */
  count?: OneOrMore<number>;
  /** Energy in kilowatt-hours. */
  energyKilowattHours?: OneOrMore<number>;
  /** Power in watts. */
  powerWatts?: OneOrMore<number>;
  /** Voltage in volts. */
  voltageVolts?: OneOrMore<number>;
  /** PM2.5 concentration in µg/m³. */
  pm25MicrogramsPerCubicMetre?: OneOrMore<number>;
  /** PM10 concentration in µg/m³. */
  pm10MicrogramsPerCubicMetre?: OneOrMore<number>;
  /** Carbon dioxide concentration in parts per million. */
  co2Ppm?: OneOrMore<number>;
  /** Total volatile organic compounds in µg/m³. */
  tvocMicrogramsPerCubicMetre?: OneOrMore<number>;
  /** Moisture in percent. */
  moisturePercent?: OneOrMore<number>;
  /** Rotation in degrees. */
  rotationDegrees?: OneOrMore<number>;
  /** Distance in millimetres. */
  distanceMillimetres?: OneOrMore<number>;
  /** Distance in metres. */
  distanceMetres?: OneOrMore<number>;
  /** Duration in seconds. */
  durationSeconds?: OneOrMore<number>;
  /** Electric current in amperes. */
  currentAmperes?: OneOrMore<number>;
  /** Speed in m/s. */
  speedMetresPerSecond?: OneOrMore<number>;
  /** The UV index. */
  uvIndex?: OneOrMore<number>;
  /** Volume in litres. */
  volumeLitres?: OneOrMore<number>;
  /** Volume in millilitres. */
  volumeMillilitres?: OneOrMore<number>;
  /** Flow rate in m³/h. */
  flowCubicMetresPerHour?: OneOrMore<number>;
  /** Gas volume in m³. */
  gasCubicMetres?: OneOrMore<number>;
  /** Water volume in litres. */
  waterLitres?: OneOrMore<number>;
  /** A timestamp, in seconds since the Unix epoch. */
  unixTimeSeconds?: OneOrMore<number>;
  /** Acceleration in m/s². */
  accelerationMetresPerSecondSquared?: OneOrMore<number>;
  /** Angular velocity in degrees per second. */
  gyroscopeDegreesPerSecond?: OneOrMore<number>;
  /** Stored volume in litres. */
  storedVolumeLitres?: OneOrMore<number>;
  /** Conductivity in µS/cm. */
  conductivityMicrosiemensPerCentimetre?: OneOrMore<number>;
  /** Direction in degrees. */
  directionDegrees?: OneOrMore<number>;
  /** Precipitation in millimetres. */
  precipitationMillimetres?: OneOrMore<number>;
  /** A channel number. */
  channel?: OneOrMore<number>;
  /** Rotational speed in revolutions per minute. */
  rotationalSpeedRpm?: OneOrMore<number>;
  /** A light level code, which has no unit. */
  lightLevel?: OneOrMore<number>;
  /** The revision number of the device's settings. */
  settingsRevision?: OneOrMore<number>;
  /** Frequency in hertz. */
  frequencyHertz?: OneOrMore<number>;
  /** Progress in percent. */
  progressPercent?: OneOrMore<number>;
  /** The vendor's identifier of the device type. */
  deviceTypeId?: OneOrMore<number>;

  /** True if a generic input is on. */
  generic?: OneOrMore<boolean>;
  /** True if the power is on. */
  power?: OneOrMore<boolean>;
  /** True if a generic contact is open. */
  opening?: OneOrMore<boolean>;
  /** True if the battery is low. */
  batteryLow?: OneOrMore<boolean>;
  /** True if the battery is charging. */
  batteryCharging?: OneOrMore<boolean>;
  /** True if carbon monoxide is detected. */
  carbonMonoxide?: OneOrMore<boolean>;
  /** True if the sensor reports cold. */
  cold?: OneOrMore<boolean>;
  /** True if the sensor reports connectivity. */
  connected?: OneOrMore<boolean>;
  /** True if the door is open. */
  door?: OneOrMore<boolean>;
  /** True if the garage door is open. */
  garageDoor?: OneOrMore<boolean>;
  /** True if gas is detected. */
  gas?: OneOrMore<boolean>;
  /** True if the sensor reports heat. */
  heat?: OneOrMore<boolean>;
  /** True if light is detected. */
  light?: OneOrMore<boolean>;
  /** True if the lock is unlocked. */
  unlocked?: OneOrMore<boolean>;
  /** True if moisture is detected. */
  wet?: OneOrMore<boolean>;
  /** True if motion is detected. */
  motion?: OneOrMore<boolean>;
  /** True if the device is moving. */
  moving?: OneOrMore<boolean>;
  /** True if occupancy is detected. */
  occupancy?: OneOrMore<boolean>;
  /** True if the device is plugged in. */
  plug?: OneOrMore<boolean>;
  /** True if presence is detected. */
  presence?: OneOrMore<boolean>;
  /** True if the device reports a problem. */
  problem?: OneOrMore<boolean>;
  /** True if the device is running. */
  running?: OneOrMore<boolean>;
  /** True if the sensor reports a safe condition. */
  safe?: OneOrMore<boolean>;
  /** True if smoke is detected. */
  smoke?: OneOrMore<boolean>;
  /** True if sound is detected. */
  sound?: OneOrMore<boolean>;
  /** True if tampering is detected. */
  tamper?: OneOrMore<boolean>;
  /** True if vibration is detected. */
  vibration?: OneOrMore<boolean>;
  /** True if the window is open. */
  window?: OneOrMore<boolean>;

  /** A button event, or null if there is no event or its code is unknown. */
  button?: OneOrMore<
    | 'press'
    | 'doublePress'
    | 'triplePress'
    | 'longPress'
    | 'longDoublePress'
    | 'longTriplePress'
    | 'holdPress'
    | 'holdRelease'
    | null
  >;
  /** A dimmer event, or null if there is no event or its code is unknown. */
  dimmer?: OneOrMore<'rotateLeft' | 'rotateRight' | null>;
  /** The number of steps of the dimmer event. */
  dimmerSteps?: OneOrMore<number>;
  /** A command, or null if its opcode is unknown. */
  command?: OneOrMore<'off' | 'on' | 'toggle' | 'stepUp' | 'stepDown' | null>;
  /** The number of steps of the command, or null if it has no argument. */
  commandSteps?: OneOrMore<number | null>;
  /** Arbitrary text. Treat it as untrusted input. */
  text?: OneOrMore<string>;
  /** Arbitrary bytes, as lower-case hex digits. */
  rawHex?: OneOrMore<string>;
  /** The firmware version, as three or four numbers separated by dots. */
  firmwareVersion?: OneOrMore<string>;
};
