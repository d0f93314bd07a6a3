// Exposes the status LED of a Particle Argon, Boron or Xenon as a Bluetooth LE light, and reports the battery level.
#include <atomic>

#include "Particle.h"

SYSTEM_MODE(MANUAL);

namespace {

const char* const RGB_SERVICE = "b4250400-fb4b-4746-b2b0-93f0e61122c6";
const uint16_t BATTERY_SERVICE = 0x180f;
const uint16_t BATTERY_LEVEL = 0x2a19;
const uint32_t BATTERY_INTERVAL_MS = 10000;

struct Channel {
  const char* name;
  const char* uuid;
  uint8_t shift;
};

Channel channels[] = {
    {"red", "b4250401-fb4b-4746-b2b0-93f0e61122c6", 16},
    {"green", "b4250402-fb4b-4746-b2b0-93f0e61122c6", 8},
    {"blue", "b4250403-fb4b-4746-b2b0-93f0e61122c6", 0},
};

// The BLE thread writes these, and loop() reads them. The colour is one word, 0xRRGGBB, so it is updated atomically.
std::atomic<uint32_t> requestedColor(0);
std::atomic<bool> isColorWritten(false);

BleCharacteristic color;
BleCharacteristic battery;
uint32_t lastMeasurementAt;

void onChannelWritten(const uint8_t* data, size_t length, const BlePeerDevice&, void* context) {
  if (length != 1) return;
  const uint8_t shift = static_cast<Channel*>(context)->shift;
  requestedColor = (requestedColor & ~(0xffu << shift)) | data[0] << shift;
  isColorWritten = true;
}

void onColorWritten(const uint8_t* data, size_t length, const BlePeerDevice&, void*) {
  if (length == 3) requestedColor = data[0] << 16 | data[1] << 8 | data[2];
  // The stack stores even a malformed value, so showColor() must run to restore the characteristic.
  isColorWritten = true;
}

void showColor() {
  const uint32_t rgb = requestedColor;
  const uint8_t bytes[] = {static_cast<uint8_t>(rgb >> 16), static_cast<uint8_t>(rgb >> 8), static_cast<uint8_t>(rgb)};
  RGB.color(bytes[0], bytes[1], bytes[2]);
  color.setValue(bytes, sizeof(bytes));
}

void measureBattery() {
  lastMeasurementAt = millis();
#if PLATFORM_ID == PLATFORM_BORON
  const float percent = FuelGauge().getNormalizedSoC();
  if (percent < 0) return;
#else
  const float voltsPerStep = 0.0011224f, emptyVolts = 3.1f, fullVolts = 4.1f;
  const float percent = (analogRead(BATT) * voltsPerStep - emptyVolts) / (fullVolts - emptyVolts) * 100;
#endif
  uint8_t level = 100;
  if (percent <= 100) level = percent < 0 ? 0 : static_cast<uint8_t>(percent);
  battery.setValue(&level, 1);
}

}  // namespace

void setup() {
  using Property = BleCharacteristicProperty;
  const BleUuid rgbService(RGB_SERVICE);
  const BleUuid batteryService(BATTERY_SERVICE);

  BLE.on();
  for (Channel& channel : channels) {
    // This must be a named variable, because early releases of Device OS do not accept a temporary.
    BleCharacteristic level(channel.name, Property::WRITE_WO_RSP, BleUuid(channel.uuid), rgbService, onChannelWritten,
                            &channel);
    BLE.addCharacteristic(level);
  }
  color = BleCharacteristic("color", Property::READ | Property::WRITE_WO_RSP,
                            BleUuid("b4250404-fb4b-4746-b2b0-93f0e61122c6"), rgbService, onColorWritten, nullptr);
  battery = BleCharacteristic("bat", Property::READ | Property::NOTIFY, BleUuid(BATTERY_LEVEL), batteryService);
  BLE.addCharacteristic(color);
  BLE.addCharacteristic(battery);

  RGB.control(true);
  showColor();
  measureBattery();

  BleAdvertisingData advertisement;
  advertisement.appendServiceUUID(rgbService);
  advertisement.appendServiceUUID(batteryService);
  BLE.advertise(&advertisement);
}

void loop() {
  if (isColorWritten.exchange(false)) showColor();
  const uint32_t elapsedMs = millis() - lastMeasurementAt;
  if (elapsedMs >= BATTERY_INTERVAL_MS) measureBattery();
}
